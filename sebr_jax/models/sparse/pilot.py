"""The pilot of the sparse models: a linear pilot on the columns that best order y."""

import math
from typing import Any

import jax
import jax.numpy as jnp

from sebr_jax.core import checks, linalg
from sebr_jax.core.tracing import namespace, on_host_if_concrete, widen
from sebr_jax.core.typing import Array, Float
from sebr_jax.transform.ranks import Ranks


def _centered_ranks(values: Any) -> Any:
    """Mid-ranks within each column, as a unit vector."""
    if namespace(values) is jnp:
        ranks = jax.scipy.stats.rankdata(values, axis=0).astype(values.dtype)
    else:
        from scipy.stats import rankdata

        ranks = rankdata(values, axis=0)
    centered = ranks - (len(values) + 1) / 2
    return centered / ((centered**2).sum(axis=0) + 1e-6) ** 0.5


@on_host_if_concrete
def _screen(basis: Any, place: Any, *, count: int) -> Any:
    xp = namespace(basis, place)
    correlation = abs(_centered_ranks(place[:, None])[:, 0] @ _centered_ranks(basis))
    chosen = widen(basis)[:, xp.sort(xp.argsort(-correlation, stable=True)[:count])]
    # The nearest orthonormal columns: unlike a QR factor, they have no arbitrary signs, and
    # columns that repeat do no harm.
    left, sizes, right = linalg.on_either("svd", chosen, full_matrices=False)
    return ((left * (sizes > 1e-4 * sizes[0])) @ right).astype(basis.dtype)


def screened_basis(basis: Float[Array, "n p"], ranks: Ranks, num_screened: int | None) -> Array:
    """An orthonormal basis of the min(p, n / log n) columns of largest Spearman correlation."""
    n, p = basis.shape
    count = (
        int(n / math.log(n))
        if num_screened is None
        else checks.as_count(num_screened, "num_screened")
    )
    if num_screened is not None and min(count, p) >= n - 1:
        raise ValueError(f"num_screened is {count}, but must be less than n − 1 = {n - 1}.")
    return _screen(basis, ranks.left + ranks.fraction, count=min(count, p, n - 2))
