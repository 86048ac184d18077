"""False alarms among null responses; and with true effects mixed in, false discoveries and coverage.

A rate of false alarms is over the responses that are `ok`, and is given as a multiple of the due rate.
"""

import numpy as np

import sebr_jax as sj
from benchmarks.common import parser, print_table
from benchmarks.screen.designs import DESIGNS, SDS

TABLE = 10_000
"""Responses in each screen."""
LEVELS = 0.05, 0.001, 0.0001


def screens(name, seed, count, draw_slopes):
    design, rng = DESIGNS[name], np.random.default_rng([seed, list(DESIGNS).index(name)])
    for _ in range(count // TABLE):
        X, options = design.covariates(rng)
        slopes = draw_slopes(rng, design)
        Y = design.responses(rng, X, options, slopes)
        yield slopes, sj.screen(X, Y, progress=False, **options)


def alarms(name, seed, count):
    found = [each for _, each in screens(name, seed, count, lambda *_: np.zeros(TABLE))]
    p = np.concatenate([each.p_value for each in found])
    causes = np.concatenate([each.failure for each in found])
    p, row = p[causes == ""], {"Design": name, "Noise": DESIGNS[name].noise}
    row["Flagged"] = f"{np.mean(causes != ''):.1%}"
    row["At 0.05"] = f"{np.mean(p < LEVELS[0]):.3f}"
    row |= {f"At {each:g}": f"{np.mean(p < each) / each:.2f}" for each in LEVELS[1:]}
    return row | {"Unconverged": int((causes == "unconverged").sum())}


def discoveries(name, seed, count):
    def draw_slopes(rng, design):
        """A tenth are real, with a t's tails and about three standard errors in size."""
        size = 6 * SDS[design.noise] / np.sqrt(design.n)
        return size * rng.standard_t(5, TABLE) * (rng.random(TABLE) < 0.1)

    parts = []
    for slopes, found in screens(name, seed, count, draw_slopes):
        fields = found.estimate, found.lower, found.upper, found.shrunk, found.false_sign_rate
        last = [np.asarray(each).reshape(TABLE, -1)[:, -1] for each in fields]
        parts.append(np.array([slopes, *last, found.fdr])[:, np.asarray(found.ok)])
    slopes, estimate, lower, upper, shrunk, false_sign, fdr = np.hstack(parts)
    real, chosen, signed = slopes != 0, fdr < 0.05, false_sign < 0.05
    squares = ((np.array([shrunk, estimate]) - slopes) ** 2).sum(axis=1)
    return {
        "Design": name,
        "Discoveries": chosen.sum(),
        "False, at 0.05": f"{np.mean(~real[chosen]):.3f}",
        "False signs, at 0.05": f"{np.mean((shrunk * slopes <= 0)[signed]):.3f}",
        "95% intervals of real slopes": f"{np.mean(((lower <= slopes) & (slopes <= upper))[real]):.3f}",
        "Squared error, shrunk over not": f"{squares[0] / squares[1]:.2f}",
    }


def main() -> None:
    arguments = parser(__doc__)
    arguments.add_argument("part", choices=["alarms", "discoveries"])
    arguments.add_argument("--responses", type=int, default=200_000)
    arguments.add_argument("--seed", type=int, default=1)
    arguments.add_argument("--only", nargs="+", default=[""], help="words in the designs' names")
    given = arguments.parse_args()
    measure = {"alarms": alarms, "discoveries": discoveries}[given.part]
    names = [name for name in DESIGNS if any(word in name for word in given.only)]
    print_table([measure(name, given.seed, given.responses) for name in names])


if __name__ == "__main__":
    main()
