"""Read the labels of strata, each of which has its own g, and centre the covariates within them."""

from typing import NamedTuple

import numpy as np

from sebr_jax.core import checks, special
from sebr_jax.core.sums import least_by_group, sum_by_level
from sebr_jax.core.tracing import is_traced, namespace, on_host_if_concrete, xp
from sebr_jax.core.typing import Array, Data, Values
from sebr_jax.core.weighting import Weighting
from sebr_jax.transform.response.clusters import as_labels, read_labels

_LEAST_WITHIN = 1e-5
"""A column whose sd within the strata is less than this share of its whole sd has only rounding there."""


class Strata(NamedTuple):
    codes: Data
    """The place of each row's label among `labels`."""
    labels: tuple[object, ...]
    ok: Data


def read_strata(strata: Data, count: Data, y: Data, present: Values) -> Strata:
    """The labels are the numbers below `count`; or else the categories, or those of the present rows."""
    if count is None and is_traced(strata):
        raise ValueError(
            "strata is traced, so its labels cannot be counted. Number them from 0, and pass "
            "num_strata."
        )
    if count is not None:
        return _numbered(strata, checks.as_count(count, "num_strata"), y, present)
    category: Data = getattr(strata, "cat", strata)
    if hasattr(category, "codes"):
        read_labels(np.where(category.codes < 0, np.nan, 0), y, present, "strata")
        found = _numbered(category.codes, len(category.categories), y, present)
        return found._replace(labels=_plain(category.categories))
    checks.warn_of_typos_in(strata, "strata")
    numbers = read_labels(strata, y, present, "strata")
    rows = np.arange(len(numbers)) if is_traced(present) else np.flatnonzero(present)
    seen, first = np.unique(numbers[rows], return_index=True)
    codes = np.searchsorted(seen, numbers).astype(np.int32)
    return Strata(codes, _plain(as_labels(strata)[rows[first]]), np.True_)


def _plain(labels: Data) -> tuple[object, ...]:
    """Labels that a file can hold."""
    listed = tuple(labels.tolist())
    if not all(isinstance(each, str | int | float) for each in listed):
        raise ValueError(f"strata must hold text or numbers, not {listed[0]!r}.")
    return listed


def _numbered(strata: Data, count: int, y: Data, present: Values) -> Strata:
    codes = checks.as_vector(strata, "strata")
    checks.require_same_rows(codes, "strata", present, "y")
    checks.warn_if_shuffled(strata, y, "strata")
    valid = (codes >= 0) & (codes < count) & (codes % 1 == 0)
    fix = f"With num_strata={count}, it must be a whole number from 0 to {count - 1}."
    checks.require(valid | ~present, codes, "strata", fix)
    codes = namespace(codes).where(valid, codes, 0).astype(np.int32)
    return Strata(codes, tuple(range(count)), (valid | ~present).all())


class Within(NamedTuple):
    X: Array
    """Less the mean of each row's stratum."""
    means: Array
    ok: Array


def within_strata(
    X: Data, weighting: Weighting, stratum: Data, size: int, names: checks.Names
) -> Within:
    """X must be centred, and each column that varies must do so within some stratum."""
    found = _within(X, weighting, stratum, size=size)
    if not is_traced(found) and not found.ok.all():
        raise ValueError(
            f"Column {checks.column_label(int(found.ok.argmin()), names)} of X is constant within "
            "each stratum, whose own g absorbs its effect. Drop it, or fit without strata."
        )
    return found._replace(ok=found.ok.all())


@on_host_if_concrete
def _within(X: Array, weighting: Weighting, stratum: Array, *, size: int) -> Within:
    weight = weighting.weight[:, None]
    # About a row of its own, a stratum's constant column has a mean of exactly zero.
    row = least_by_group(xp.where(weighting.present, xp.arange(len(X)), np.inf), stratum, size)
    first = X[xp.minimum(row, len(X) - 1).astype(np.int32)]
    totals = sum_by_level(xp.hstack([weight, (X - first[stratum]) * weight]), stratum, size)
    means = first + special.safe_ratio(totals[:, 1:], totals[:, :1])
    centered = X - means[stratum]
    left, whole = (weighting.mean((each * each).T) for each in (centered, X))
    return Within(centered, means, left >= _LEAST_WITHIN**2 * whole)
