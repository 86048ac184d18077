"""The few knots at which each draw computes g. Every other knot follows its two neighbours.

A knot between two nodes keeps the place between them that the pilot's estimate of g gives it.
So the fine shape of g, with every gap and tie, is shared by all draws, and only its smooth
departure from the estimate is drawn.
"""

import numpy as np

from sebr_jax.core import special
from sebr_jax.core.batching import size_class
from sebr_jax.core.records import record
from sebr_jax.core.tracing import on_host, xp
from sebr_jax.core.typing import Array, Float, Int
from sebr_jax.transform.ranks import Marginal
from sebr_jax.transform.search import lookup

REFINED_NODES = 64
PAPER_NODES = 1024
"""The published method has a node at every value; this many keeps it so on all but large data."""
_TAIL_SHARE = 3 / 16
"""Of the nodes, in each tail. There the rows are far apart, and the outermost each need their own."""


def num_nodes(n: int, refined: bool) -> int:
    """On the host it takes few values, so that fits of many sizes share the programs of members."""
    most = REFINED_NODES if refined else PAPER_NODES
    if on_host():
        return most if refined else min(size_class(n), most)
    return min(n, most)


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
    inner = xp.searchsorted((measure[1:] + measure[:-1]) / 2, targets).astype(np.int32)
    spread = xp.concatenate([tail, inner, last - tail[::-1]])
    return xp.where(marginal.count <= size, every, spread)


@record
class Places:
    """Points between the nodes."""

    cell: Int[Array, " n"]
    """The node at or below each."""
    fraction: Float[Array, " n"]
    """How far it is toward the next."""

    @classmethod
    def of(cls, t: Float[Array, " n"], nodes: Float[Array, " nodes"]) -> "Places":
        """Values of the pilot's g, among its values at the nodes."""
        cell = xp.searchsorted(nodes[1:-1], t, side="right").astype(np.int32)
        return cls(cell, special.safe_ratio(t - nodes[cell], xp.diff(nodes)[cell]))

    def take(self, index: Int[Array, " m"]) -> "Places":
        return Places(self.cell[index], self.fraction[index])

    def entries(self, amount: Float[Array, " n"]) -> list[tuple[Array, Array]]:
        """Each amount, shared between the two nodes, in the form that `sums.group_matrix` takes."""
        return [(self.cell, amount * (1 - self.fraction)), (self.cell + 1, amount * self.fraction)]

    def read(self, values: Float[Array, "nodes draws"]) -> Float[Array, "n draws"]:
        steps = xp.diff(values, axis=0, append=values[-1:])
        return lookup(values, self.cell) + self.fraction[:, None] * lookup(steps, self.cell)
