"""The pilot of the sparse models: a linear pilot on the columns that best order y."""

import math
from typing import Any

import numpy as np

from sebr_jax.core import checks, linalg
from sebr_jax.core.scans import running_max, running_sum
from sebr_jax.core.special import safe_ratio
from sebr_jax.core.tracing import is_traced, widen, xp
from sebr_jax.core.typing import Array, Float
from sebr_jax.core.weighting import Weighting
from sebr_jax.models.linear.ordinal_fit import Covariates
from sebr_jax.transform.response.response import Response

_LEAST_SIZE = 1e-4
"""A direction shorter than this share of the longest comes from columns that repeat, and is dropped."""


def checked_num_screened(num_screened: Any, weighting: Weighting, p: int) -> int | None:
    if num_screened is None:
        return None
    count = checks.as_count(num_screened, "num_screened")
    n = len(weighting.weight) if is_traced(weighting) else weighting.total
    if min(count, p) >= n - 1:
        raise ValueError(f"num_screened is {count}, but must be less than n − 1 = {n - 1:g}.")
    return count


def _centered_ranks(values: Float[Array, "n p"], weighting: Weighting) -> Float[Array, "n p"]:
    """Mid-ranks within each column under the weights, as a unit vector."""
    order = xp.argsort(values, axis=0)
    ordered, weight = xp.take_along_axis(values, order, axis=0), weighting.weight[order]
    differs, edge = ordered[1:] != ordered[:-1], xp.ones((1, values.shape[1]), bool)
    below = running_max((running_sum(weight) - weight) * xp.concatenate([edge, differs]))
    from_top = running_sum(weight[::-1]) - weight[::-1]
    above = running_max(from_top * xp.concatenate([edge, differs[::-1]]))[::-1]
    ranks = weighting.scale_rows(
        xp.take_along_axis(below - above, xp.argsort(order, axis=0), axis=0)
    )
    return safe_ratio(ranks, xp.sqrt((ranks**2).sum(axis=0)))


def screened(
    response: Response, basis: Float[Array, "n p"], num_screened: int | None
) -> tuple[Covariates, Array]:
    """The min(p, n / log n) columns of largest Spearman correlation, and their numbers.

    Their count follows from the shape alone; columns beyond what the weights allow are zero.
    """
    weighting, basis = response.weighting, widen(basis)
    rows, p = basis.shape
    n = weighting.total
    count = xp.minimum(num_screened or xp.floor(n / xp.log(n)), n - 2)
    most = int(rows / math.log(rows)) if weighting.binary else rows
    width = min(num_screened or most, p, rows)
    place = response.bounds.lower[:, None].astype(basis.dtype)
    ranks = _centered_ranks(place, weighting)[:, 0]
    if response.censored is not None:
        ranks = weighting.center(response.censored.sets.middle_levels)[1]
    correlation = abs(ranks @ _centered_ranks(basis, weighting))
    best = xp.argsort(-correlation, stable=True)[:width]
    in_place = xp.argsort(xp.where(np.arange(width) < count, best, p))
    chosen = (basis[:, best] * (np.arange(width) < count))[:, in_place]
    # The nearest orthonormal columns: unlike a QR factor, they have no arbitrary signs, and
    # columns that repeat do no harm.
    _, sizes, right = linalg.svd(linalg.triangle(weighting.scale_rows(chosen)))
    whitening = (right.T * xp.where(sizes > _LEAST_SIZE * sizes[0], 1 / sizes, 0)) @ right
    return Covariates(chosen, chosen @ whitening, slack=_LEAST_SIZE**2), best[in_place]
