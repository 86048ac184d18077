"""A few thousand rows that stand for all the rows of large data."""

from typing import NamedTuple, TypeVar

import jax
import numpy as np

from sebr_jax.core.tracing import xp
from sebr_jax.core.typing import Array, Float, Int
from sebr_jax.core.weighting import Weighting
from sebr_jax.transform.response.response import Response

T = TypeVar("T")

LARGE = 8192
"""Above this many rows, what needs only a few digits is worked out on a thinned set."""
_EVEN_GROUPS, _TAIL_GROUPS = 1792, 96
"""Thinning makes this many even groups of rows, and this many in each tail, where they grow from one row.
A variance found from 2,000 rows is right to 3%."""
_TAIL_ONE_IN = 100
"""Each tail holds one in this many of the rows.
At its inner end, its groups are about as large as the even ones."""


class Thinned(NamedTuple):
    """Runs of rows that are consecutive in y, each represented by the row in its middle."""

    rows: Int[Array, " m"] | None
    """None where nothing is thinned."""
    position: Int[Array, " m"]
    weighting: Weighting

    def take(self, by_row: T) -> T:
        return by_row if self.rows is None else jax.tree.map(lambda leaf: leaf[self.rows], by_row)


def every_row(response: Response) -> Thinned:
    """All the rows, each of which stands for itself."""
    return Thinned(None, response.position, response.weighting)


def evenly(weighting: Weighting) -> Thinned:
    """A sample of the rows, for a rough scale that does not depend on y."""
    n = len(weighting.weight)
    if n <= LARGE:
        return Thinned(None, xp.arange(n), weighting)
    # Present rows come first, so that a mask cannot leave the sample empty.
    place = (weighting.present.sum() * np.linspace(0, 1, _EVEN_GROUPS, endpoint=False)).astype(
        np.int32
    )
    rows = xp.argsort(~weighting.present, stable=True)[place]
    return Thinned(rows, place, Weighting(weighting.weight[rows], binary=False))


def thin(response: Response, borders: Int[Array, " borders"]) -> Thinned:
    """No run crosses one of the `borders`, which are positions in the order of y."""
    n = response.weighting.present.sum(dtype=np.int32)
    even = (n * np.linspace(0, 1, _EVEN_GROUPS + 1)).astype(np.int32)
    steps = np.arange(_TAIL_GROUPS)
    tail = xp.maximum((n / _TAIL_ONE_IN) ** (steps / _TAIL_GROUPS), steps + 1).astype(np.int32)
    edges = xp.sort(xp.clip(xp.concatenate([even[:-1], n[None], tail, n - tail, borders]), 0, n))
    position = xp.minimum((edges[:-1] + edges[1:]) // 2, n - 1)
    weight = _run_totals(response.weighting.weight[response.order], edges)
    return Thinned(response.order[position], position, Weighting(weight, binary=False, pooled=True))


def _run_totals(weight: Float[Array, " n"], edges: Array) -> Array:
    totals = xp.concatenate([xp.zeros_like(weight[:1]), xp.cumsum(weight)])
    return xp.maximum(xp.diff(totals[edges]), 0)
