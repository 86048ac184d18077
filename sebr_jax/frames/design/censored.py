"""A response that is censored: `Surv(time, event)`, `Surv(start, stop, event)` or `Between(lower, upper)`."""

import ast
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from sebr_jax.frames.columns.messages import MOST_LISTED, in_formula
from sebr_jax.frames.design.factors import Category, Evaluator
from sebr_jax.frames.syntax.expressions import ALIAS, CENSORED, aliases_in, dotted_name

_WITH_ENTRY = "start", "stop", "event"


class Censored(NamedTuple):
    function: str
    first: str
    second: str
    """The time and the event, or the two ends, as checked expressions."""
    start: str | None = None

    @classmethod
    def of(cls, factor: str) -> "Censored | None":
        node = ast.parse(factor, mode="eval").body
        if not isinstance(node, ast.Call) or (name := dotted_name(node.func)) not in CENSORED:
            return None
        count = len(node.args) + len(node.keywords)
        names = _WITH_ENTRY if name == "Surv" and count == len(_WITH_ENTRY) else CENSORED[name]
        given = dict(zip(names, node.args, strict=False))
        given |= {str(each.arg): each.value for each in node.keywords}
        if set(given) != set(names) or count != len(names):
            raise ValueError(
                f"{name} takes two arguments, as in {name}({', '.join(CENSORED[name])}). Delayed "
                "entry is written Surv(start, stop, event), and a value that is known to lie "
                "between two limits Between(lower, upper)."
            )
        *start, first, second = (ast.unparse(given[each]) for each in names)
        return cls(name, first, second, *start)

    @property
    def quantity(self) -> str:
        """What names y on an axis."""
        return self.first if self.function == "Surv" else f"Between({self.first}, {self.second})"

    def disqualifying(self, missing: pd.DataFrame, ends: set[str]) -> pd.DataFrame:
        """The missing values that drop a row: not one of its `ends` alone, which is then open."""
        lower, upper = (missing[aliases_in(each)].any(axis=1) for each in (self.first, self.second))
        return missing.assign(**{alias: missing[alias] & lower & upper for alias in ends})

    def ends(self, evaluator: Evaluator) -> tuple[np.ndarray, np.ndarray]:
        """The lower and upper end of each row's interval, which are equal where y is exact."""
        first, second = (self._numbers(evaluator, each) for each in (self.first, self.second))
        names = _written(evaluator, self.first), _written(evaluator, self.second)
        if self.function == "Surv":
            _require(np.isfinite(first), first, names[0], evaluator, "A time must be finite.")
            fix = (
                "An event is true or 1 where it was observed, and false or 0 where the row is "
                f"censored. For other codes, such as R's 1 and 2, write "
                f"Surv({self._times(evaluator)}, {names[1]} == 2)."
            )
            _require(np.isin(second, (0, 1)), second, names[1], evaluator, fix)
            return first, np.where(second == 1, first, np.inf)
        lower = np.where(_is_missing(evaluator, self.first), -np.inf, first)
        upper = np.where(_is_missing(evaluator, self.second), np.inf, second)
        fix = "An end must be a number, or missing where the row is open on that side."
        _require(lower < np.inf, lower, names[0], evaluator, fix)
        _require(upper > -np.inf, upper, names[1], evaluator, fix)
        fix = f"That is above {names[1]}: a row's lower end may not exceed its upper."
        _require(lower <= upper, lower, names[0], evaluator, fix)
        return lower, upper

    def entry(self, evaluator: Evaluator) -> np.ndarray | None:
        """The time at which each row came into view, if that is given."""
        if self.start is None:
            return None
        start, stop = (self._numbers(evaluator, each) for each in (self.start, self.first))
        fix = (
            f"That is not after its {_written(evaluator, self.start)}, as in {(start >= stop).sum():,} "
            "rows in all. Correct such rows, or drop those that were followed for no time."
        )
        _require(start < stop, stop, _written(evaluator, self.first), evaluator, fix)
        return start

    def _times(self, evaluator: Evaluator) -> str:
        return ", ".join(_written(evaluator, each) for each in (self.start, self.first) if each)

    def _numbers(self, evaluator: Evaluator, expression: str) -> np.ndarray:
        value, name = evaluator.factor(expression), _written(evaluator, expression)
        if isinstance(value, Category) and self.function == "Surv" and expression == self.second:
            if not any(isinstance(label, str) for label in value.levels):
                return value.values.to_numpy(float)
            time, label = self._times(evaluator), value.levels[-1]
            raise ValueError(
                f"The event {name} has the labels {value.levels[:MOST_LISTED]}. Say which is the "
                f"event: if it is {label!r}, write Surv({time}, {name} == {label!r})."
            )
        if isinstance(value, Category | dict) or np.ndim(value) != 1 or evaluator.state:
            raise ValueError(
                f"In a censored response, {name} must be one number or truth value for each row, "
                "found from that row alone."
            )
        return np.asarray(value, float)


def _written(evaluator: Evaluator, expression: str) -> str:
    return ALIAS.sub(lambda alias: in_formula(evaluator.label(alias[0])), expression)


def _is_missing(evaluator: Evaluator, expression: str) -> np.ndarray:
    return evaluator.data[aliases_in(expression)].isna().any(axis=1).to_numpy()


def _require(valid: Any, values: np.ndarray, name: str, evaluator: Evaluator, fix: str) -> None:
    if not valid.all():
        row = valid.argmin()
        raise ValueError(f"{name} is {values[row]:.10g} in row {evaluator.rows[row]}. {fix}")
