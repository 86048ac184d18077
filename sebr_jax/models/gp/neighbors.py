"""Nearest neighbours: by k-d trees on the host, or under a trace by a blocked scan of all pairs."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax

from sebr_jax.core.batching import default_batch, map_rows
from sebr_jax.core.tracing import compiled, is_traced
from sebr_jax.core.typing import Array, Float, Int


@compiled
def _scan_pairs(locs: Array, order: Array, new: Array, limit: Array, *, count: int) -> Array:
    def block(new: Array, limit: Array) -> Array:
        distance = sum((new[:, j, None] - locs[:, j]) ** 2 for j in range(locs.shape[1]))
        closeness, index = lax.top_k(jnp.where(order < limit[:, None], -distance, -jnp.inf), count)
        return jnp.where(closeness > -jnp.inf, index, -1)

    return map_rows(block, (new, limit), default_batch(len(locs)))


def _query(locs: Any, new: Any, count: int) -> Any:
    from scipy.spatial import KDTree

    return KDTree(locs).query(new, count)[1].reshape(len(new), count).astype(np.int32)


def nearest(locs: Float[Array, "n d"], new: Float[Array, "m d"], count: int) -> Int[Array, "m k"]:
    if is_traced(locs, new):
        return _scan_pairs(locs, jnp.zeros(len(locs)), new, jnp.ones(new.shape[0]), count=count)
    # A row that is not finite is flagged later; the tree would refuse it.
    return _query(np.nan_to_num(locs), np.nan_to_num(new), count)


def nearest_others(locs: Float[Array, "n d"], count: int) -> Int[Array, "n k"]:
    """Each row's neighbours, without the row itself, even where locations repeat."""
    index = nearest(locs, locs, count + 1)
    is_self = index == np.arange(len(locs))[:, None]
    passed_self = is_self[:, :-1].cumsum(axis=1) > 0
    return index[:, :-1] * ~passed_self + index[:, 1:] * passed_self


def nearest_earlier(locs: Float[Array, "n d"], count: int) -> Int[Array, "n k"]:
    """Each row's neighbours among those before it in a fixed shuffle; −1 where there are too few.

    A shuffled order mixes near and far neighbours, which suits the Vecchia likelihood.
    """
    n = len(locs)
    rows = np.random.default_rng(0).permutation(n)
    place = np.argsort(rows)
    if is_traced(locs):
        return _scan_pairs(locs, jnp.asarray(place), locs, jnp.asarray(place), count=count)
    shuffled, found = np.asarray(locs)[rows], np.full((n, count), -1)
    start = 1
    while start < n:
        stop = min(start + max(start // 2, 4 * count), n)
        pending, reach = np.arange(start, stop), 2 * count
        while len(pending):
            reach = min(reach, stop)
            index = _query(shuffled[:stop], shuffled[pending], reach)
            earlier = index < pending[:, None]
            best = np.argsort(~earlier, axis=1, kind="stable")[:, :count]
            found[pending, : best.shape[1]] = np.take_along_axis(
                np.where(earlier, index, -1), best, 1
            )
            pending, reach = pending[earlier.sum(axis=1) < np.minimum(pending, count)], 2 * reach
        start = stop
    return np.where(found < 0, -1, rows[found])[place].astype(np.int32)  # type: ignore[return-value]
