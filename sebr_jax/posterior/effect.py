"""The effect of one column of a matrix on the scale of y, concrete or traced."""

import numbers
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from sebr_jax.core import checks, devices
from sebr_jax.core.records import blank_unless, record, static
from sebr_jax.core.settings import usual_promotion
from sebr_jax.core.tracing import (
    compiled,
    is_traced,
    namespace,
    narrow,
    under_transformation,
    widen,
)
from sebr_jax.core.typing import Array, Data, Float, Tree
from sebr_jax.posterior.correction import basis, one_step
from sebr_jax.posterior.correction.contrast import Contrast
from sebr_jax.posterior.correction.gamma import FixedNumbers
from sebr_jax.posterior.correction.regression import Regression
from sebr_jax.posterior.thinning import thinned
from sebr_jax.posterior.totals import Totals, total_of
from sebr_jax.transform.response.observations import Inputs, Observations, read_data

_QUARTILES = 0.25, 0.75
_ADVICE = "Pass robust=False, for the model's own answer."
_CHOICES = "'mean', 'median', a probability, ('above', c) or ('restricted_mean', t)"


@record
class Effect:
    """How an average over the rows changes when a column goes from one value to another.

    Under a trace, an effect that cannot be found is NaN.
    """

    estimate: Float[Array, ""]
    """The difference of the two averages, or their ratio."""
    lower: Float[Array, ""]
    """The lower end of its central credible interval."""
    upper: Float[Array, ""]
    """The upper end."""
    draws: Float[Array, " draws"]
    """Its posterior draws, of which a corrected effect has 4,000."""
    arms: Float[Array, "2 draws"]
    """Those of the two averages themselves."""
    corrected: bool = static()
    """Whether the residuals corrected it, or else it is the model's own answer."""

    def __repr__(self) -> str:
        ends = f"lower={self.lower}, upper={self.upper}"
        return f"Effect(estimate={self.estimate}, {ends}, corrected={self.corrected})"


def read_quantity(of: Data, choices: str = _CHOICES) -> tuple[str, Data]:
    """The kind of quantity that `of` names: "mean", "quantile" or "above"; and its limit or probability."""
    match of:
        case str("mean"):
            return "mean", np.inf
        case str("median"):
            return "quantile", 0.5
        case ("above", limit):
            return "above", limit
        case ("restricted_mean", limit):
            return "mean", limit
    if isinstance(of, numbers.Real) or is_traced(of):
        return "quantile", checks.as_scalar(of, "of", float, upper=1)
    raise ValueError(f"of must be {choices}, not {of!r}.")


class _Question(NamedTuple):
    """The part of a call that decides its program."""

    column: int
    kind: str
    ratio: bool
    corrects: bool


@usual_promotion()
def effect(
    fit: Tree,
    inputs: Inputs,
    column: Data,
    values: Data,
    of: Data,
    ratio: Data,
    level: Data,
    robust: Data,
) -> Effect:
    kind, number = read_quantity(of)
    if isinstance(of, tuple | list):
        number = checks.as_scalar(number, "The limit in of", float, lower=-np.inf)
    X, ends = inputs.covariates["X"], checks.interval_ends(level)
    by_default = kind != "quantile" and not fit._has_stated_prior
    wanted = by_default if robust is None else checks.as_flag(robust, "robust")
    if wanted:
        _require_correction(fit, kind, inputs)
    data = read_data(
        inputs if wanted else inputs._replace(y=np.arange(len(checks.as_rows(X, "X"))))
    )
    matrix = widen(fit._in_fitted_order(data.covariates["X"], data.names["X"]))
    place = checks.column_number(column, "column", fit._names or data.names["X"], matrix.shape[1])
    question = _Question(place, kind, checks.as_flag(ratio, "ratio"), wanted)
    if values is not None:
        values = widen(checks.as_vector(values, "values"))
        if len(values) != 2 or not (is_traced(values) or 0 < abs(values[1] - values[0]) < np.inf):
            raise ValueError(f"values must be two distinct finite numbers, not {values!r}.")
    find = _traced if under_transformation() else _effect
    found = find(fit, matrix, data.observations, values, number, ends, question=question)
    return devices.place(narrow(found, checks.working_dtype(fit.theta)), devices.committed(fit.ok))


def _require_correction(fit: Tree, kind: str, inputs: Inputs) -> None:
    num_rows, width = checks.as_rows(inputs.covariates["X"], "X").shape
    by_formula = ", which the effect of a result of sebr_jax.fit can correct"
    obstacles = {
        "a quantile": kind == "quantile",
        "delayed entry": "earliest_entry" in fit._reports,
        f"a censored response{by_formula}": "rows_exact" in fit._reports,
        f"a fit with groups{by_formula}": bool(getattr(fit._predictor, "groups", ())),
        "so many strata": len(getattr(fit, "strata", ())) > basis.MOST_STRATA,
        "as many columns as rows": width + 1 >= num_rows and inputs.weights is None,
        "y=None": inputs.y is None,
    }
    if found := [name for name, holds in obstacles.items() if holds]:
        raise ValueError(f"There is no correction here for {found[0]}. {_ADVICE}")
    if "num_clusters" in fit._reports and inputs.cluster is None:
        raise ValueError("The fit had clusters, so pass the same cluster= to its effect.")


def _effect(
    fit: Tree,
    X: Data,
    rows: Observations,
    values: Data,
    number: Data,
    ends: Data,
    *,
    question: _Question,
) -> Effect:
    numpy, weights = namespace(X), rows.weighting.weight
    moved, x = np.arange(X.shape[1]) == question.column, X[:, question.column]
    if values is None:
        values = basis.weighted_quantiles(x[:, None], _QUARTILES, weights)[:, 0]
        values = numpy.where(values[0] < values[1], values, numpy.stack([x.min(), x.max()]))
    designs, shares = [numpy.where(moved, each, X) for each in values], weights / weights.sum()
    if question.corrects:
        contrast, ok = _corrected(fit, X, rows, values, designs, number, question)
    else:
        totals = _totals(fit, question.kind, number, [(each, shares) for each in designs])
        contrast, ok = Contrast.of(*(each.sums for each in totals)), np.True_
    has_answer = contrast.has_ratio | (not question.ratio)
    _require(has_answer, "The average at the first value may not be positive, so it has no ratio.")
    parts = (
        *contrast.summary(question.ratio, ends),
        contrast.compared(question.ratio),
        contrast.draws,
    )
    found = Effect(*parts, question.corrects)  # type: ignore[call-arg]
    return blank_unless(ok & has_answer & rows.ok, found) if is_traced(found) else found


_traced = compiled(_effect)


def _corrected(
    fit: Tree,
    X: Data,
    rows: Observations,
    values: Data,
    designs: list[Data],
    number: Data,
    question: _Question,
) -> tuple[Contrast, Data]:
    numpy, weighting, fit = namespace(X), rows.weighting, thinned(fit, one_step.MOST_DRAWS)
    weights, present, x = weighting.weight, weighting.present, X[:, question.column]
    y = widen(rows.y)
    y = (y > number).astype(y.dtype) if question.kind == "above" else numpy.minimum(y, number)
    ok = _require(y.min() < y.max(), f"All rows show the same outcome. {_ADVICE}")
    every, arms = np.arange(X.shape[1]), basis.arms_of(x)
    columns = basis.Basis.of(fit, X, weights, every, every == question.column, arms)
    near = basis.nearness(x, values, weights)
    regression = Regression.of(columns.at(X, x), weights * near, columns.penalties)
    shares = weights / weights.sum()
    parts = [(X, regression.weighted.T), *((each, shares) for each in designs)]
    fitted, *totals = _totals(fit, question.kind, number, parts)
    residuals = one_step.Residuals.of(regression, y, *fitted)
    first, second = (
        one_step.Average.of(residuals, columns.at(designs[j], values[j]), shares, *totals[j])
        for j in (0, 1)
    )
    determined = regression.determines(first.d) & regression.determines(second.d)
    ok = ok & _require(
        determined, f"The rows do not determine this effect without the model. {_ADVICE}"
    )
    shown = numpy.where(present, y, np.nan)
    known = one_step.Rows(
        copies=numpy.where(present & (not weighting.survey), weights, 1),
        clusterings=[]
        if weighting.cluster is None
        else [one_step.Clustering(weighting.cluster, len(y))],
        by_covariates=shares[:, None] * numpy.column_stack([first.departures, second.departures]),
        shown=shown,
        chance=present,
        all_shown=shown,
        has_arms=(values[:, None] == arms).any(axis=1).all(),
    )
    contrast, several = one_step.corrected(
        (first, second), residuals, known, question.ratio, FixedNumbers()
    )
    return contrast, ok & _require(several, f"This effect rests on a single cluster. {_ADVICE}")


def _totals(fit: Tree, kind: str, number: Data, parts: list[tuple[Data, Data]]) -> list[Totals]:
    """The quantity's sums over each matrix, under its weights."""
    method: Callable[[Data], Array] = {
        "mean": lambda X: fit._restricted_mean(X, number, per_draw=True),
        "above": lambda X: 1 - fit.cdf(X, number, per_draw=True),
        "quantile": lambda X: fit.quantile(X, number, per_draw=True)[:, 0],
    }[kind]
    if not is_traced(parts):
        return [total_of(method, fit.num_draws)(*each) for each in parts]
    # One call for all, so that the method is compiled once.
    numpy, (matrices, weights) = namespace(parts), zip(*parts, strict=True)
    draws = numpy.split(method(numpy.concatenate(matrices)), len(parts), axis=1)
    return [Totals(w @ each.T, each.mean(axis=0)) for w, each in zip(weights, draws, strict=True)]


def _require(holds: Data, message: str) -> Data:
    """Raise unless it holds; under a trace, give the verdict."""
    if not is_traced(holds) and not holds:
        raise ValueError(message)
    return holds
