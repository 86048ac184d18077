"""The size and power of the test of proportionality, beside R's tests if R is installed."""

import shutil
import subprocess
import tempfile
import warnings
from typing import NamedTuple

import numpy as np
import pandas as pd

import sebr_jax as sj
from benchmarks.common import parser, print_table
from benchmarks.screen.designs import LAWS

IN_R = {
    "times": "survival::cox.zph(survival::coxph(survival::Surv(y, event) ~ arm + x, d))$table[term, 'p']",
    "grades": "ordinal::nominal_test(ordinal::clm(factor(y) ~ arm + x, data = d))[term, 'Pr(>Chi)']",
}


class Design(NamedTuple):
    n: int
    noise: str
    response: str
    """"times", which are censored; "grades"; "zeros"; or "continuous"."""
    change: str = ""
    """How the slope of `term` changes with y."""
    term: str = "arm"
    levels: int = 5
    treated: float = 0.5
    cluster_size: int = 0

    def sample(self, rng):
        n, frame = self.n, pd.DataFrame({"x": rng.lognormal(0, 0.5, self.n)})
        frame["id"] = np.arange(n) // (self.cluster_size or 1)
        units = frame["id"].max() + 1
        frame["arm"] = 1 * (rng.permutation(units) < self.treated * units)[frame["id"]]
        noise, moved = LAWS[self.noise](rng, n), frame[self.term].to_numpy()
        if self.cluster_size:
            noise = (noise + rng.normal(size=n)[frame["id"]]) / 2**0.5
        z = 0.5 * frame["arm"] + 0.7 * (frame["x"] - 1) + noise
        if self.change == "steadily":
            z = z + noise * (
                np.exp(0.3 * (moved - moved.mean()) * (1 + 0.3 * (self.term == "x"))) - 1
            )
        elif self.change == "late":
            z = np.where(moved, np.maximum(z, np.log(np.maximum(2 * np.exp(z) - 0.8, 1e-9))), z)
        elif self.change == "early":
            z = np.where(moved, np.log(np.minimum(2.2 * np.exp(z), np.exp(z) + 0.3)), z)
        elif self.change == "in the middle":
            z = z + 0.55 * moved * np.exp(-((z - 0.3) ** 2))
        limit = np.log(rng.uniform(0, 4, n)) if self.response == "times" else np.inf
        y = {
            "grades": np.digitize(z, np.linspace(-1.5, 2, self.levels - 1)),
            "zeros": np.maximum(z, 0) ** 2,
        }.get(self.response, np.exp(np.minimum(z, limit)))
        return frame.assign(y=y, event=1 * (z < limit))

    def p_value(self, frame):
        left = "Surv(y, event)" if self.response == "times" else "y"
        cluster = "id" if self.cluster_size else None
        result = sj.fit(f"{left} ~ arm + x", frame, noise=self.noise, cluster=cluster, num_draws=8)
        return result.proportionality().loc[self.term, "p_value"]


DESIGNS = {
    "Five grades, 100 rows": Design(100, "logistic", "grades"),
    "Seven grades, a skewed x": Design(200, "logistic", "grades", term="x", levels=7),
    "Three grades, an arm of 10%": Design(200, "logistic", "grades", levels=3, treated=0.1),
    "Times, 100 rows": Design(100, "gumbel_min", "times"),
    "Times, a skewed x": Design(400, "gumbel_min", "times", term="x"),
    "Continuous, 50 rows": Design(50, "normal", "continuous"),
    "Zeros, a skewed x": Design(200, "gumbel_max", "zeros", term="x"),
    "60 clusters, treated whole": Design(240, "normal", "continuous", cluster_size=4),
    "Five grades; a steady change": Design(400, "logistic", "grades", "steadily"),
    "Five grades; a change in the middle": Design(400, "logistic", "grades", "in the middle"),
    "Seven grades; a steady change for x": Design(400, "logistic", "grades", "steadily", "x", 7),
    "Times; a steady change": Design(250, "gumbel_min", "times", "steadily"),
    "Times; a late benefit": Design(300, "gumbel_min", "times", "late"),
    "Times; an early benefit": Design(400, "gumbel_min", "times", "early"),
    "Times; a steady change for x": Design(250, "gumbel_min", "times", "steadily", "x"),
}


def p_values_of_r(design, frames):
    """NaN where R gives none."""
    with tempfile.NamedTemporaryFile(suffix=".csv") as file:
        pd.concat(frames, keys=range(len(frames)), names=["set"]).to_csv(file.name)
        p_value = f"tryCatch({IN_R[design.response]}, error = function(e) NA)"
        loop = f"for (d in split(all, all$set)) cat({p_value}, '')"
        code = f"all <- read.csv('{file.name}'); term <- '{design.term}'; {loop}"
        printed = subprocess.run(
            ["Rscript", "-e", code], capture_output=True, text=True, check=True
        )
    return np.array(printed.stdout.replace("NA", "nan").split(), float)


def main() -> None:
    arguments = parser(__doc__)
    arguments.add_argument(
        "--sets", type=int, default=1000, help="for a size; a power has 40% as many"
    )
    arguments.add_argument("--seed", type=int, default=1)
    arguments.add_argument("--only", nargs="+", default=[""], help="words in the designs' names")
    given, rows = arguments.parse_args(), []
    warnings.simplefilter("ignore", sj.FitWarning)
    for number, (name, design) in enumerate(DESIGNS.items()):
        if not any(word in name for word in given.only):
            continue
        rng = np.random.default_rng([given.seed, number])
        frames = [design.sample(rng) for _ in range(given.sets * (2 if design.change else 5) // 5)]
        rejected = np.mean([design.p_value(each) < 0.05 for each in frames])
        rows.append({"Design": name, "Noise": design.noise, "Rejected at 0.05": f"{rejected:.3f}"})
        if design.change and shutil.which("Rscript"):
            peer = np.mean(p_values_of_r(design, frames) < 0.05)
            rows[-1] |= {"By R": f"{peer:.3f}", "Ratio": f"{rejected / peer:.2f}"}
    print_table(rows)


if __name__ == "__main__":
    main()
