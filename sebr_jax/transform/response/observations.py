"""The rows of one data set, checked once: the response, and how many times each row counts."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from sebr_jax.core import checks
from sebr_jax.core.batching import pad_rows
from sebr_jax.core.records import record
from sebr_jax.core.tracing import compiled, is_traced, namespace, widen, xp
from sebr_jax.core.typing import Array, Bool, Data, Float, Int, Tree, Values
from sebr_jax.core.weighting import Weighting
from sebr_jax.transform.response.clusters import numbered, read_labels, require_enough
from sebr_jax.transform.response.limits import after_entry, as_ends, ends_are_valid
from sebr_jax.transform.response.strata import read_strata

LEAST_ROWS = 3
"""A fit needs at least this many rows: one each for an intercept, a slope and a scale."""
_LEAST_SURVEY_WEIGHT = 20
"""Weights with a median of this or more may be a survey's, whose rows stand for hundreds of people.
Few measured values repeat so often."""
_MOST_TABLE_VALUES = 20
"""A y with no more distinct values than this may well come as a table of large counts."""
_COUNT_ROUNDING = 1e-6
"""A count may miss a whole number by this share of itself, as when it is a float32 proportion times n."""
_MOST_OVERSTATED = 1.1
"""No warning is given if counting the weights overstates the information by at most this factor,
at which a 95% interval covers 0.94."""
_IF_SAMPLED = (
    "If they are a survey's or inverse-probability weights, whose scale does not matter, pass them "
    "to sblm as sampling_weights."
)


@record
class Observations:
    """A row that is absent holds a copy of one that is present, so no formula meets its garbage."""

    y: Float[Array, " n"]
    """In the precision in which it came, which may order it more finely than the fit's."""
    weighting: Weighting
    ok: Bool[Array, ""]
    """Under a trace nothing can raise, so this carries the verdict of the checks."""
    upper: Float[Array, " n"] | None = None
    """Where rows are censored, each lies between its y and this."""
    entry: Float[Array, " n"] | None = None
    """Where entry is delayed, each row was seen only because it lies above this."""
    stratum: Int[Array, " n"] | None = None


class DataSet(NamedTuple):
    """What a model prepares itself from."""

    covariates: dict[str, Data]
    """Matrices by the name of their argument."""
    names: dict[str, checks.Names]
    observations: Observations
    dtype: np.dtype
    strata: tuple[object, ...] | None = None
    """Their labels."""

    @property
    def weighting(self) -> Weighting:
        return self.observations.weighting

    @property
    def num_rows(self) -> int:
        return len(self.observations.y)

    @property
    def num_columns(self) -> int:
        return sum(each.shape[1] for each in self.covariates.values())

    def as_mask(self) -> "DataSet":
        """For traced weights that must be 0 or 1; any other flags the fit."""
        weight = self.weighting.weight
        observations = dataclasses.replace(
            self.observations,
            weighting=dataclasses.replace(self.weighting, binary=True),
            ok=self.observations.ok & ((weight == 0) | (weight == 1)).all(),
        )
        return self._replace(observations=observations)

    def padded(self, size: int) -> "DataSet":
        """Concrete data with absent rows added, up to `size`."""
        weight = np.pad(self.weighting.weight, (0, size - self.num_rows))
        return self._with_absent_rows(lambda each: pad_rows(each, size), weight)

    def in_place(self, present: np.ndarray) -> "DataSet":
        """Concrete data with an absent row wherever one was dropped."""
        rows = np.maximum(np.cumsum(present) - 1, 0)
        weight = np.where(present, self.weighting.weight[rows], 0)
        return self._with_absent_rows(lambda each: each[rows], weight)

    def _with_absent_rows(self, copy: Callable[[Values], Values], weight: Data) -> "DataSet":
        own = {
            name: getattr(self.observations, name) for name in ("y", "upper", "entry", "stratum")
        }
        covariates, own, cluster = jax.tree.map(
            copy, (self.covariates, own, self.weighting.cluster)
        )
        observations = dataclasses.replace(
            self.observations,
            **own,
            weighting=dataclasses.replace(self.weighting, weight=weight, cluster=cluster),
        )
        return self._replace(
            covariates={name: covariates[name] for name in self.covariates},
            observations=observations,
        )


class Inputs(NamedTuple):
    """A sampler's data and what is known of g, as the user gave them."""

    covariates: dict[str, Data]
    """Matrices by the name of their argument. Any but the first may be None."""
    y: Data
    weights: Data = None
    support: Data = None
    y_type: Data = "auto"
    upper: Data = None
    cluster: Data = None
    sampling_weights: Data = None
    power: Data = None
    entry: Data = None
    strata: Data = None
    num_strata: int | None = None


def read_data(inputs: Inputs, keep_rows: bool = False) -> DataSet:
    """Check all rows that count. The others are masked if weights are traced or `keep_rows`, else dropped."""
    covariates, y, upper, cluster = inputs.covariates, inputs.y, inputs.upper, inputs.cluster
    matrices = {name: checks.as_regression_data(X, y, name)[0] for name, X in covariates.items()}
    names = {name: checks.column_names(X) for name, X in covariates.items()}
    values = checks.as_vector(y, "y")
    dtype = checks.working_dtype(values, *matrices.values())
    weighting, ok = read_weights(y, values, inputs.weights, inputs.sampling_weights, dtype)
    for name, matrix in matrices.items():
        checks.require_finite(matrix, name, names[name], absent=~weighting.present)
    ends = None
    if upper is not None:
        checks.warn_if_shuffled(upper, y, "upper")
        lower, ends = as_ends(values, upper)
        ok = ok & ends_are_valid(lower, ends, weighting.present)
        all_exact = (
            not is_traced(lower, ends, weighting) and (lower == ends)[weighting.present].all()
        )
        values, ends = (values, None) if all_exact else (lower, ends)
    if ends is None:
        checks.require_finite(values, "y", absent=~weighting.present)

    present, entry, stratum, strata = weighting.present, None, None, None
    if inputs.entry is not None:
        checks.warn_if_shuffled(inputs.entry, y, "entry")
        values, ends = as_ends(values, values if ends is None else ends)
        values, entry, entered = after_entry(values, ends, inputs.entry, present)
        ok = ok & entered & ends_are_valid(values, ends, present)
    if inputs.strata is not None:
        stratum, strata, numbered_well = read_strata(inputs.strata, inputs.num_strata, y, present)
        ok = ok & numbered_well
    labels = None if cluster is None else read_labels(cluster, y, weighting.present)
    if is_traced(weighting) or not weighting.present.all():
        by_row = matrices, values, ends, labels, entry, stratum
        matrices, values, ends, labels, entry, stratum = _rows_in_use(by_row, weighting.present)
        if not is_traced(weighting):
            weighting = dataclasses.replace(weighting, weight=weighting.weight[weighting.present])
    _check_response(values, ends, weighting, dtype)
    if labels is None and not weighting.survey and not is_traced(weighting):
        warn_of_sampling_weights(np.asarray(weighting.weight), values)
    if labels is not None:
        checks.warn_of_typos_in(cluster, "cluster")
        weighting = dataclasses.replace(weighting, cluster=(numbers := numbered(labels)))
        ok = ok & require_enough(numbers.max() + 1) & (labels == labels).all()
    if ends is None:
        ok = ok & namespace(values).isfinite(values).all() & (values.min() < values.max())
    data = DataSet(
        matrices, names, Observations(values, weighting, ok, ends, entry, stratum), dtype, strata
    )
    return data.in_place(np.asarray(present)) if keep_rows and len(values) < len(present) else data


def _rows_in_use(arrays: Tree, present: Array) -> Tree:
    if is_traced(present):
        return _masked(arrays, present)
    return jax.tree.map(lambda each: each[np.flatnonzero(present)], arrays)


@compiled
def _masked(arrays: Tree, present: Array) -> Tree:
    rows = xp.where(present, xp.arange(len(present)), present.argmax())
    return jax.tree.map(lambda each: each[rows], arrays)


def _check_response(y: Values, upper: Values | None, weighting: Weighting, dtype: np.dtype) -> None:
    if weighting.binary and len(y) < LEAST_ROWS:
        raise ValueError(f"y has {len(y)} values; a fit needs at least {LEAST_ROWS}.")
    if is_traced(y, upper):
        return
    if upper is not None:
        limits = np.concatenate([y, upper])
        y = limits[np.isfinite(limits)]
        if y.min() == y.max():
            raise ValueError(
                f"Every value and limit of y is {y[0]:g}, so the rows say only on which side of it "
                "they lie. Pass that as a response of 0 and 1, without `upper`."
            )
    if y.min() == y.max():
        raise ValueError(f"y is constant (always {y[0]:g}), so there is nothing to regress.")
    checks.warn_if_unrepresentable(np.asarray(y), dtype)


def read_weights(
    y: Data, values: Values, weights: Data, sampling_weights: Data, dtype: np.dtype
) -> tuple[Weighting, Any]:
    survey = sampling_weights is not None
    if survey and weights is not None:
        raise ValueError(
            "Pass weights or sampling_weights, not both. For a table of survey rows, repeat each "
            "row as often as it was sampled."
        )
    if not survey and weights is None:
        ones: Any = np.ones(len(values))
        return Weighting(ones), np.True_
    name, given = ("sampling_weights", sampling_weights) if survey else ("weights", weights)
    weight = widen(checks.as_vector(given, name))
    checks.require_same_rows(weight, name, values, "y")
    checks.warn_if_shuffled(given, y, name)
    valid = (weight >= 0) & (weight < np.inf)
    fix = "Weights must be finite and not negative; give a row weight 0 to leave it out."
    checks.require(valid, weight, name, fix)
    if not is_traced(weight) and not weight.any():
        raise ValueError(f"{name} is 0 in every row, from row 0 on, so there is nothing to fit.")
    if survey:
        weight = weight / weight.max()
        weight = weight * ((weight > 0).sum() / weight.sum()).astype(weight.dtype)
    if is_traced(weight):
        ok = valid.all() & (weight.sum() >= LEAST_ROWS)
        return Weighting(weight.astype(dtype), binary=False, survey=survey), ok
    binary = bool(np.isin(weight, (0, 1)).all())
    if not binary and not survey and weight.sum() < LEAST_ROWS:
        raise ValueError(
            f"weights sum to {weight.sum():.3g}. They say how many times a row counts, and a fit "
            f"needs at least {LEAST_ROWS} rows. {_IF_SAMPLED}"
        )
    return Weighting(weight, binary=binary, survey=survey), np.True_


def warn_of_sampling_weights(weight: np.ndarray, y: Values | None = None) -> None:
    """Warn if positive weights do not look like counts, and counting them narrows the intervals.

    A weighted mean of sampled rows has the variance Σw²/(Σw)², where counts give it 1/Σw. So weights
    of at most 1, such as shares of a split row or a power prior's, never warn.
    """
    overstated = weight @ weight / weight.sum()
    if overstated <= _MOST_OVERSTATED:
        return
    if (np.abs(weight - np.rint(weight)) > _COUNT_ROUNDING * np.maximum(weight, 1)).any():
        sign = "are not whole numbers, yet count"
    elif y is not None and _are_too_large_for_counts(weight, y):
        sign = "count"
    else:
        return
    checks.warn(
        f"weights {sign} these {len(weight):,} rows as {weight.sum():,.0f} observations. "
        f"{_IF_SAMPLED} Counted, they give intervals about {overstated**-0.5:.0%} of the right width."
    )


def _are_too_large_for_counts(weight: np.ndarray, y: Values) -> bool:
    if np.median(weight) < _LEAST_SURVEY_WEIGHT or weight.min() == weight.max() or is_traced(y):
        return False
    return len(np.unique(y)) > max(len(weight) / 2, _MOST_TABLE_VALUES)
