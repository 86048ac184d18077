"""Checks random cases, and prints each flag with the command that reproduces it."""

import multiprocessing
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from itertools import count, islice

import numpy as np

from benchmarks.common import parser, print_table
from benchmarks.crosscheck.features import FEATURES, draw
from benchmarks.crosscheck.flags import Report, check


def run(seed: int, index: int) -> Report:
    report = check(draw(seed, index))
    if report.flags:
        command = f"python -m benchmarks.crosscheck --seed {seed} --case {index}"
        lines = [f"{command}  # {' '.join(report.features)}", *_flag_lines(report)]
        print("\n".join(lines), flush=True)
    return report


def explain(seed: int, index: int) -> Report:
    """Prints one case's call, answers, warnings and flags."""
    case = draw(seed, index)
    print(" ".join(case.features))
    print(f"frame = (case := draw({seed}, {index})).frame(case.sample(0))  # {case.n} rows")
    print(f"sj.fit({case.formula!r}, frame, **{case.options})")
    report = check(case)
    for question, trials in report.trials.items():
        print(question, *(f"  set {i}: {trial}" for i, trial in enumerate(trials)), sep="\n")
    print(*(f"Warning: {each}" for each in sorted(report.warnings)), *_flag_lines(report), sep="\n")
    return report


def _flag_lines(report: Report) -> list[str]:
    return [
        f"  {rule}: {subject}: {evidence}" for (rule, subject), evidence in report.flags.items()
    ]


def tally(name: str, reports: list[Report]) -> dict[str, object]:
    """A row of the table. Coverage and width are over each case's first set, less excused answers."""
    trials = [each[0] for report in reports for each in report.trials.values() if each]
    trials = [each for each in trials if "misses" not in each.excused]
    rules = Counter(rule for report in reports for rule in {rule for rule, _ in report.flags})
    row = {
        "Feature": name,
        "Cases": len(reports),
        "Refused": sum(report.refused for report in reports),
        "Flagged": sum(bool(report.flags) for report in reports),
        "Rules": ", ".join(f"{rule} {times}" for rule, times in rules.most_common()),
    }
    if trials:
        truth, estimate, width = np.array([each.reference for each in trials]).T
        row["Coverage"] = f"{np.mean([not each.misses for each in trials]):.3f}"
        row["The reference's"] = f"{np.mean(abs(estimate - truth) <= width / 2):.3f}"
        ratios = [
            each.width / each.reference.width for each in trials if each.reference.width < np.inf
        ]
        row["Width over its"] = f"{np.median(ratios):.2f}" if ratios else ""
    return row


def main() -> int:
    options = parser(__doc__)
    options.add_argument("--seed", type=int, default=0)
    options.add_argument("--cases", type=int, default=200, help="how many cases to check")
    options.add_argument("--case", type=int, help="show the case of this number in full")
    options.add_argument("--jobs", type=int, default=1, help="how many processes to use")
    options.add_argument(
        "--only", choices=FEATURES, metavar="FEATURE", help="skip cases without it"
    )
    args = options.parse_args()
    if args.case is not None:
        return bool(explain(args.seed, args.case).flags)

    wanted = (i for i in count() if not args.only or draw(args.seed, i).has(args.only))
    indices, work = islice(wanted, args.cases), partial(run, args.seed)
    if args.jobs == 1:
        reports = list(map(work, indices))
    else:
        # JAX's threads do not survive a fork.
        with ProcessPoolExecutor(args.jobs, multiprocessing.get_context("spawn")) as pool:
            reports = list(pool.map(work, indices))
    groups = {name: [each for each in reports if name in each.features] for name in FEATURES}
    print()
    print_table(
        [tally(name, group) for name, group in (groups | {"All": reports}).items() if group]
    )
    slowest = max(reports, key=lambda report: report.seconds)
    total = sum(report.seconds for report in reports)
    print(f"CPU time: {total:.0f} s, of which case {slowest.index} took {slowest.seconds:.0f} s.")
    return any(report.flags for report in reports)
