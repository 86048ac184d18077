"""Runs a case, and flags the answers that its references contradict.

One data set can show a failure, but any interval misses now and then. So a doubtful answer is asked
again of fresh data sets from the same case, and only those decide.
"""

import itertools
import re
import time
import warnings
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field

import numpy as np
from scipy import stats

import sebr_jax as sj
from benchmarks.crosscheck.cases import Case
from benchmarks.crosscheck.questions import Answer, Reference
from benchmarks.crosscheck.references import References

NUM_DRAWS = 200
# A verdict needs at least the first number of fresh data sets, and gets at most the second.
LEAST_REPEATS, MOST_REPEATS = 5, 24
# A sound answer may show each sign in this share of the data sets. A rule is broken when so many show
# it that the chance of that is under `_LEVEL`: for misses, 5 of 5 or 9 of 24.
_ALLOWED = {"misses": 0.08, "biased": 0.2, "narrow": 0.3, "wide": 0.3}
_LEVEL = 1e-4
# A 95% interval is this many standard errors wide.
_ERRORS = 3.92

MISLEADING = "narrow", "misses", "biased"
_SEPARATES = r"\b{column}\b.* separates? the values of y"
# A warning that matches a pattern excuses those rules. {column} is the column asked about.
EXCUSES = [
    (r"(?=.*\b{column}\b).*\bcluster\b", MISLEADING),
    (_SEPARATES, ("wide", "biased", "far")),
    (r"barely overlap.*\b{column}\b", ("wide", "far")),
    (r"only \d+ clusters", ("wide",)),
    (r"does not allow for dropout", (*MISLEADING, "far")),
    (r"lie beyond the quantile", ("narrow", "misses")),
    (r"past which the data are censored", (*MISLEADING, "wide", "outside")),
]
_FAILURE = "failed numerically|not converge"


@dataclass
class Trial:
    """One question on one data set."""

    answer: Answer
    reference: Reference
    excused: set[str] = field(default_factory=set)

    @property
    def width(self) -> float:
        return self.answer.upper - self.answer.lower

    @property
    def error(self) -> float:
        return self.answer.estimate - self.reference.truth

    @property
    def misses(self) -> bool:
        return not self.answer.lower <= self.reference.truth <= self.answer.upper

    def doubts(self) -> set[str]:
        """The rules that more data sets might show to be broken."""
        gap = abs(self.answer.estimate - self.reference.estimate)
        signs = {
            "narrow": self.width < self.reference.width / 2,
            "wide": self.width > 2 * self.reference.width,
            "misses": self.misses,
            "biased": min(gap, abs(self.error)) > self.reference.width / _ERRORS,
        }
        return {rule for rule, seen in signs.items() if seen} - self.excused

    def __str__(self) -> str:
        return "{:.3g} ({:.3g}, {:.3g}); the truth is {:.3g}, and the reference {:.3g}, {:.3g} wide".format(
            *self.answer, *self.reference
        )


@dataclass
class Report:
    """What came of a case. `flags` maps a rule and its subject to the evidence."""

    index: int
    features: list[str]
    flags: dict[tuple[str, str], str] = field(default_factory=dict)
    trials: dict[object, list[Trial]] = field(default_factory=dict)
    warnings: set[str] = field(default_factory=set)
    refused: bool = False
    seconds: float = 0.0


def judge_one(trial: Trial) -> Iterator[str]:
    """The rules that a single answer breaks."""
    estimate, lower, upper = trial.answer
    if not np.isfinite(estimate) or np.isnan(trial.width):
        if np.isfinite(trial.reference.estimate):
            yield "fails"
    elif not lower - 1e-9 <= estimate <= upper + 1e-9 and "outside" not in trial.excused:
        yield "outside"
    elif abs(trial.error) > 5 * trial.reference.width and "far" not in trial.excused:
        yield "far"


def judge_many(trials: list[Trial]) -> Iterator[tuple[str, str]]:
    """The rules that too many of these answers break, each with its evidence."""
    truth, estimates, widths = np.array([each.reference for each in trials]).T
    # Where a reference's own interval is too narrow, the spread of its estimates takes its place.
    width = max(np.nanmedian(widths), _ERRORS * np.sqrt(np.nanmean((estimates - truth) ** 2)))
    own_width = np.median([each.width for each in trials])

    error = max(width, own_width) / _ERRORS

    def count(rule: str, shows: Callable[[Trial], bool]) -> int:
        return sum(shows(each) and rule not in each.excused for each in trials)

    counts = {
        "misses": count("misses", lambda each: each.misses),
        "biased": max(
            count("biased", lambda each: each.error > error),
            count("biased", lambda each: each.error < -error),
        ),
        "narrow": count("narrow", lambda each: each.width < width / 2),
        "wide": count("wide", lambda each: each.width > 2 * width),
    }
    chances = {
        rule: stats.binom.sf(counts[rule] - 1, len(trials), _ALLOWED[rule]) for rule in counts
    }
    # A better estimator than the reference is narrower too, but it covers.
    if chances["misses"] > 0.01:
        del chances["narrow"]
    bias = np.median([each.error for each in trials])
    evidence = (
        f"missed {counts['misses']} of {len(trials)}; "
        f"median error {bias:.3g} on a truth of {truth.mean():.3g}; "
        f"median width {own_width:.3g}, and the reference's {width:.3g}"
    )
    return ((rule, evidence) for rule, chance in chances.items() if chance < _LEVEL)


def check(case: Case, fit: Callable = sj.fit) -> Report:
    """Asks the case's questions of one data set, and each of more until it is cleared or flagged."""
    report = Report(case.index, case.features, trials={each: [] for each in case.questions})
    doubtful, start = case.questions, time.process_time()
    for repeat in range(MOST_REPEATS + 1):
        if not doubtful or not _try(case, repeat, doubtful, fit, report):
            break
        for question in doubtful * (repeat >= LEAST_REPEATS):
            # The first set was most often picked for raising a doubt, so it has no say.
            for rule, evidence in judge_many(report.trials[question][1:]):
                report.flags[rule, str(question)] = evidence
        flagged = {subject for _, subject in report.flags}
        doubtful = [each for each in doubtful if str(each) not in flagged]
        if repeat + 1 >= case.least_sets:
            doubtful = [each for each in doubtful if _in_doubt(report.trials[each])]
    report.seconds = time.process_time() - start
    return report


def _in_doubt(trials: list[Trial]) -> bool:
    """Whether to go on, which is while some sign is clearly commoner than a sound answer allows."""
    counts = Counter(rule for each in trials for rule in each.doubts())
    if len(trials) > LEAST_REPEATS and counts["misses"] <= len(trials) / 8:
        del counts["narrow"]
    return any(count > (_ALLOWED[rule] + 0.15) * len(trials) for rule, count in counts.items())


def _try(case: Case, repeat: int, questions: list, fit: Callable, report: Report) -> bool:
    """Adds one data set's trials and flags to the report, and returns whether there were answers."""

    def flag(rule: str, subject: object, evidence: object) -> None:
        report.flags.setdefault((rule, str(subject)), f"in set {repeat}, {evidence}")

    # A data set with no event at all has no answer, by any method.
    samples = map(case.sample, itertools.count(repeat, MOST_REPEATS + 1))
    sample = next(each for each in samples if np.ptp(each.lower[each.seen]) != 0)
    options = {"num_draws": NUM_DRAWS, "seed": repeat} | case.options
    result, fit_warnings = _listen(case.fit or fit, case.formula, case.frame(sample), **options)
    if isinstance(result, Exception):
        report.refused = _is_refusal(case, result)
        if not report.refused:
            flag("fails", "the fit", repr(result))
        return False
    report.warnings.update(fit_warnings)
    for message in _matching(_FAILURE, fit_warnings):
        flag("fails", "the fit", message)
    for pattern in case.expected:
        if not _matching(pattern, fit_warnings):
            flag("silent", "the fit", f"no warning has {pattern!r}")

    references = References(case, sample)
    for question in questions:
        answer, own_warnings = _listen(question.ask, result)
        if isinstance(answer, Exception):
            flag("fails", question, repr(answer))
            return False
        report.warnings.update(own_warnings)
        if question.expected and not _matching(question.expected, own_warnings):
            flag("silent", question, f"no warning has {question.expected!r}")
        with np.errstate(all="ignore"):
            trial = Trial(answer, question.refer(references))
        trial.excused = _excused(case, question.column, trial, fit_warnings + own_warnings)
        report.trials[question].append(trial)
        for rule in judge_one(trial):
            flag(rule, question, trial)
    return True


def _excused(case: Case, column: str, trial: Trial, messages: list[str]) -> set[str]:
    excuses = EXCUSES + case.excuses
    if abs(trial.reference.truth) > max(abs(trial.answer.lower), abs(trial.answer.upper)):
        # Separation leaves the outer end to the prior, but the data still set the inner one.
        excuses.append((_SEPARATES, ("misses",)))
    return {
        rule
        for pattern, rules in excuses
        for rule in rules
        if _matching(pattern.replace("{column}", column), messages)
    }


def _listen(call: Callable, *args, **options) -> tuple[object, list[str]]:
    """The call's value or its exception, and the library's warnings."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            value = call(*args, **options)
        except Exception as error:
            value = error
    return value, [str(each.message) for each in caught if each.category is sj.FitWarning]


def _matching(pattern: str, messages: list[str]) -> list[str]:
    return [message for message in messages if re.search(pattern, message)]


def _is_refusal(case: Case, error: Exception) -> bool:
    """Whether the error names an option that the model need not take, in the library's own words."""
    used = {*case.options, "censor" * (case.left_side != "y")}
    unsupported = used & {"noise", "cluster", "weights", "sampling_weights", "censor", "prior"} - {
        *case.takes
    }
    message = str(error)
    return any(name in message for name in unsupported) and "unexpected keyword" not in message
