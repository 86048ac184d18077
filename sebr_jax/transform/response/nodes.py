"""The few knots at which each draw computes g. Every other knot follows its two neighbours.

A knot between two nodes keeps the place between them that the pilot's estimate of g gives it.
So the fine shape of g, with every gap and tie, is shared by all draws, and only its smooth
departure from the estimate is drawn.
"""

import numpy as np

from sebr_jax.core import special
from sebr_jax.core.batching import size_class
from sebr_jax.core.scans import search_sorted
from sebr_jax.core.tracing import on_host, xp
from sebr_jax.core.typing import Array, Int
from sebr_jax.transform.response.ranks import Marginal
from sebr_jax.transform.response.response import Response

FEW_ROWS = 256
FEW_NODES, MANY_NODES = 32, 64
"""The refined method has this many nodes, on few rows and on many.
On few rows 32 do as well as 64; on many, with outlying x, they lose a tenth."""
PAPER_NODES = 1024
"""The published method has a node at every value, up to this many, which only large data exceed."""
_TAIL_SHARE = 3 / 16
"""Each tail gets this share of the nodes. Its rows are far apart, and the outermost each need their own."""


def published_nodes(n: int) -> int:
    """How many nodes the paper's method has. On the host, fits of many sizes share a number."""
    return min(size_class(n) if on_host() else n, PAPER_NODES)


def refined_nodes(response: Response) -> Int[Array, " nodes"]:
    """The knots that are the refined method's nodes. Absent rows only add repeats of the last."""
    if on_host() and response.weighting.present.sum() > FEW_ROWS:
        return spread_knots(response.marginal, MANY_NODES)
    few = spread_knots(response.marginal, FEW_NODES)
    if len(response.order) <= FEW_ROWS:
        return few
    padded = xp.pad(few, (0, MANY_NODES - FEW_NODES), mode="edge")
    many = spread_knots(response.marginal, MANY_NODES)
    return xp.where(response.weighting.present.sum() <= FEW_ROWS, padded, many)


def spread_knots(marginal: Marginal, size: int) -> Int[Array, " size"]:
    """Increasing numbers of knots: all of them if they are few, else dense in the tails.

    Between the tails they are even in the mean of a knot's number and its F_Y, so that both edges
    of a large tie are among them.
    """
    last = marginal.count - 1
    every = xp.minimum(xp.arange(size, dtype=np.int32), last)
    if len(marginal.position) <= size:
        return every
    in_tail = round(_TAIL_SHARE * size)
    between = size - 2 * in_tail
    steps = np.arange(in_tail)
    depth = xp.maximum(2 * last / between, in_tail)
    tail = xp.maximum(depth ** (steps / in_tail) - 1, steps).astype(np.int32)

    number = xp.minimum(xp.arange(len(marginal.position)), last)
    measure = number / last + special.expit(marginal.log_odds)
    low, high = measure[tail[-1]], measure[last - tail[-1]]
    targets = low + (high - low) * np.arange(1, between + 1) / (between + 1)
    inner = search_sorted((measure[1:] + measure[:-1]) / 2, targets)
    spread = xp.concatenate([tail, inner, last - tail[::-1]])
    return xp.where(marginal.count <= size, every, spread)
