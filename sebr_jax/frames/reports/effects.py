"""Effects on the scale of y.

With a column set to the value v in every row, each posterior draw gives

    A(v) = Σᵢ wᵢ Q(xᵢ, v) / Σᵢ wᵢ,

where Q is a mean, quantile or chance of y at one row. An effect is A(v) − A(v₀), or their ratio.
Where it can be, A is corrected by the residuals of the fitted rows; see `correction`.
"""

import itertools
import re
from typing import Any, cast

import jax
import numpy as np
import pandas as pd

from sebr_jax.core import checks
from sebr_jax.frames.columns import reading, times
from sebr_jax.frames.columns.categories import as_known, as_level
from sebr_jax.frames.columns.floats import widened_value
from sebr_jax.frames.columns.messages import MOST_LISTED
from sebr_jax.frames.design.encoding import Encoding
from sebr_jax.frames.fitting.fitted import FrameFit, Label
from sebr_jax.frames.reports.correction.averages import is_saturated
from sebr_jax.frames.reports.correction.by_sandwich import obstacle_to_sandwich, with_sandwich
from sebr_jax.frames.reports.correction.outcomes import obstacle_to
from sebr_jax.frames.reports.correction.sample import Sample
from sebr_jax.frames.reports.measure import Measure
from sebr_jax.frames.reports.population import Patterns, population_of
from sebr_jax.frames.reports.quantities import Quantity, quantity_of
from sebr_jax.models.gp.predictors import PluginPredictor
from sebr_jax.posterior.correction.contrast import Contrast
from sebr_jax.posterior.stratified import StratifiedPosterior

_QUARTILES = 0.25, 0.75
_DIGITS = 4
"""A number in a contrast's label has this many digits, unless its whole part has more."""


def effect_table(
    result: FrameFit,
    settings: dict[str, Any] | None,
    *,
    of: Any,
    ratio: bool = False,
    by: Any = None,
    data: Any = None,
    level: float,
    robust: bool | None = None,
    arms: bool = False,
    per_draw: bool = False,
) -> pd.DataFrame:
    """The effect of each column in `settings` at its values. None stands for the defaults of either."""
    by = () if by is None else reading.names_in_by(by)
    quantity, ends = quantity_of(result, of), checks.interval_ends(level)
    settings = settings or dict.fromkeys(_default_columns(result, quantity))
    ratio = checks.as_flag(ratio, "ratio") or bool(quantity.sign)
    if checks.as_flag(arms, "arms") and (quantity.is_latent or quantity.thresholds):
        raise ValueError(f"The {quantity.name} only compares two values, so leave out arms=True.")
    if ratio and quantity.is_latent and not quantity.sign:
        raise ValueError(
            "The latent scale has no origin, so it has no ratio. Leave out ratio=True."
        )
    correctable = _is_to_be_corrected(result, quantity, data, robust)
    if by_sandwich := correctable and quantity.is_latent:
        result, correctable = with_sandwich(result), False
    aliases = {name: alias_of(result, name) for name in settings}
    for name, alias in aliases.items():
        if alias in result._encoding.strata_aliases:
            _check_strata_compare(result, name, quantity)
    unread = list(aliases.values()) if len(aliases) == 1 else []
    population = population_of(result, data, by, unread)
    _warn_if_plugged_in(result)
    entries, model_based = {}, []
    with checks.gathering_warnings() as messages, jax.enable_x64(True):
        fitted_by = by if data is None else ()
        sample = Sample.of(result, fitted_by, only_to_test=not correctable)
        fitted = population
        if data is not None or sample.panel is not None:
            counted = sample.panel.counted if sample.panel else True
            fitted = population_of(sample.fit, None, fitted_by, unread, counted)
        if data is None and robust is None and not quantity.is_latent:
            _warn_if_prior_hides_dropout(sample, quantity)
        measure = Measure(sample, quantity, ratio)
        for name, alias in aliases.items():
            values = _values(result, alias, settings[name])
            shown, own = _shown(values, result._encoding, alias), Patterns.of(fitted, alias)
            found = measure.corrected(own, values, shown, robust) if correctable else None
            labels = fitted.labels
            if found is None:
                model_based += [] if by_sandwich else [name]
                patterns = own if fitted is population else Patterns.of(population, alias)
                found, labels = measure.model_based(patterns, values), population.labels
                measure.warn_if_contradicted(own, values)
            contrasts = dict(zip(itertools.product(shown[1:], labels), found, strict=True))
            for (value, label), arm in _arms(contrasts, shown[0], quantity).items() if arms else ():
                entries[name, value, *label] = arm, False
            for (other, label), contrast in contrasts.items():
                if ratio:
                    _require_positive(contrast, f"{quantity.name} at {name} = {shown[0]}")
                entries[name, f"{other} vs {shown[0]}", *label] = contrast, ratio
    _warn_once_of_each_kind(messages)
    index = pd.MultiIndex.from_tuples(list(entries), names=["covariate", "contrast", *by])
    if checks.as_flag(per_draw, "per_draw"):
        return pd.DataFrame([each.compared(divides) for each, divides in entries.values()], index)
    columns = pd.Index(
        ["estimate", "lower", "upper"], name=_kind(result, model_based, len(aliases))
    )
    rows = [each.summary(divides, ends) for each, divides in entries.values()]
    return pd.DataFrame(rows, index, columns, dtype=float)


def _check_strata_compare(result: FrameFit, name: str, quantity: Quantity) -> None:
    if quantity.is_latent:
        raise ValueError(
            f"Each stratum has its own g, so {name} has no one {quantity.name}. Compare its values "
            "on the scale of y, as with of='median' or of=('above', c)."
        )
    cast(StratifiedPosterior, result.posterior)._warn_of_entries(result._training_y(), name)


def _arms(
    contrasts: dict[tuple[str, Label], Contrast], reference: str, quantity: Quantity
) -> dict[tuple[str, Label], Contrast]:
    """The average at each value and in each group, with the reference first."""
    first = {(reference, label): each.arm(0) for (_, label), each in contrasts.items()}
    arms = first | {place: each.arm(1) for place, each in contrasts.items()}
    if not quantity.is_chance:
        return arms
    return {
        place: Contrast(each.estimates.clip(0, 1), each.draws.clip(0, 1), False)
        for place, each in arms.items()
    }


def _is_to_be_corrected(result: FrameFit, quantity: Quantity, data: Any, robust: Any) -> bool:
    by_default = not result.posterior._has_stated_prior
    if not (by_default if robust is None else checks.as_flag(robust, "robust")):
        return False
    obstacles = {
        "rows passed as data=": data is not None,
        "a fit with as many columns as rows": is_saturated(result),
    }
    others = (name for name, holds in obstacles.items() if holds)
    if quantity.is_latent:
        obstacle = obstacle_to_sandwich(result)
    else:
        obstacle = obstacle_to(result, quantity) or next(others, None)
    if obstacle and robust:
        raise ValueError(
            f"robust=True, but there is no correction for {obstacle}. Leave robust out, for the "
            "model's own answer."
        )
    return not obstacle


def _require_positive(contrast: Contrast, reference: str) -> None:
    if not contrast.has_ratio:
        raise ValueError(
            f"The {reference} is not positive in every draw, so it has no ratio. Use ratio=False."
        )


def _kind(result: FrameFit, model_based: list[str], num_columns: int) -> str:
    """What the table prints in its corner."""
    is_stated = result.posterior._has_stated_prior
    if not model_based:
        return "corrected" + ", which outweighs the prior" * is_stated
    if len(model_based) == num_columns:
        return "model-based" + ", with the prior" * is_stated
    return f"corrected, but {', '.join(model_based)} model-based"


def _default_columns(result: FrameFit, quantity: Quantity) -> list[str]:
    """The covariates, without those that only define groups or strata, unless no other has an effect."""
    encoding = result._encoding
    fixed = [p for p in encoding.covariates if not p.role or p.role.kind not in ("group", "strata")]
    used, strata = {alias for part in fixed for alias in part.aliases}, set(encoding.strata_aliases)
    used = (used - strata if quantity.is_latent else used) or strata
    return [name for name, alias in encoding.covariate_aliases.items() if alias in used]


def _warn_once_of_each_kind(messages: list[str]) -> None:
    """Give the first of the warnings that differ only in their numbers, as each value repeats them."""
    first: dict[str, str] = {}
    for message in messages:
        first.setdefault(re.sub(r"-?\b\d[\d.,]*", "", message), message)
    for message in first.values():
        checks.warn(message)


def alias_of(result: FrameFit, name: Any) -> str:
    known = result._encoding.covariate_aliases
    if not isinstance(name, str) or name not in known:
        raise ValueError(
            f"{name!r} is not a covariate of {result.formula!r}. Name one of its columns: "
            f"{list(known)[:MOST_LISTED]}."
        )
    return known[name]


def _warn_if_plugged_in(result: FrameFit) -> None:
    if isinstance(result.posterior._predictor, PluginPredictor):
        checks.warn(
            "This fit holds the Gaussian process at its estimate, so the intervals of its effects "
            "are too narrow. Fit sbgp with uncertainty='function'."
        )


def _warn_if_prior_hides_dropout(sample: Sample, quantity: Quantity) -> None:
    is_stated = sample.result.posterior._has_stated_prior
    if is_stated and sample.panel is not None and not obstacle_to(sample.result, quantity):
        checks.warn(
            "With a stated prior the effect is model-based, so it does not allow for dropout. "
            "robust=True allows for it, but outweighs the prior."
        )


def _values(result: FrameFit, alias: str, given: Any) -> pd.Series:
    """The values to set a column to, as the encoding holds them. The first is the reference."""
    if given is None:
        return _usual_values(result._data[alias], result._row_weights)
    name, kind = result._encoding.label(alias), result._encoding.kind(alias)
    if not pd.api.types.is_list_like(given) or isinstance(given, set | dict) or len(given) < 2:
        raise ValueError(f"values must list two or more values of {name}, not {given!r}.")
    column = pd.Series([widened_value(each) for each in getattr(given, "array", given)], name=name)
    if kind in times.DATES and pd.api.types.infer_dtype(column) == "string":
        column = pd.to_datetime(column)
    values = reading.read_as_fitted(column, kind)
    if kind == "category":
        values = as_known(values, result._data[alias].cat.categories.tolist(), name)
    if values.isna().any() or values.duplicated().any():
        raise ValueError(f"values must be distinct, and none missing, but are {given!r}.")
    return values


def _usual_values(column: pd.Series, weights: np.ndarray) -> pd.Series:
    """All levels of a category. The quartiles of a number, or its ends if those are equal."""
    if column.dtype == "category":
        return column.drop_duplicates().sort_values()
    quartiles = np.quantile(column, _QUARTILES, method="inverted_cdf", weights=weights)
    return pd.Series(quartiles if quartiles[0] < quartiles[1] else [column.min(), column.max()])


def _shown(values: pd.Series, encoding: Encoding, alias: str) -> list[str]:
    kind = encoding.kind(alias)
    if kind in times.DATES:
        dates = pd.DatetimeIndex(encoding.with_dates(alias, values.to_numpy())).round("s")
        return [str(as_level(each)) for each in dates]
    if kind == "category":
        return [str(each) for each in values]
    unit = " days" if kind == "duration" else ""
    short = [
        f"{each:.0f}{unit}" if abs(each) >= 10 ** (_DIGITS - 1) else f"{each:.{_DIGITS}g}{unit}"
        for each in values
    ]
    return short if len(set(short)) == len(short) else [f"{each}{unit}" for each in values]
