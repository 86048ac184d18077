"""Points on a broken line: which two nodes each lies between, and how far along."""

from typing import Any

import jax
import numpy as np
from jax.typing import DTypeLike

from sebr_jax.core import special
from sebr_jax.core.records import record
from sebr_jax.core.scans import is_short, lookup, search_sorted
from sebr_jax.core.tracing import xp
from sebr_jax.core.typing import Array, Float, Int

Entries = list[tuple[Array, Array]]
"""Amounts by node, in the form that `sums.group_matrix` takes."""


@record
class Interpolation:
    """The interpolation weights of points between nodes."""

    cell: Int[Array, " n"]
    """The node at or below each."""
    fraction: Any = None
    """How far it is toward the next; None where every point is at its node."""

    @classmethod
    def of(cls, t: Float[Array, " n"], nodes: Float[Array, " nodes"]) -> "Interpolation":
        """The places of these values among increasing nodes."""
        cell = search_sorted(nodes[1:-1], t, side="right")
        start, width = lookup(nodes[:-1], cell), lookup(nodes[1:] - nodes[:-1], cell)
        return cls(cell, special.safe_ratio(t - start, width))

    def take(self, index: Int[Array, " m"] | slice) -> "Interpolation":
        return jax.tree.map(lambda each: each[index], self)

    def entries(self, amount: Float[Array, " n"]) -> Entries:
        """Each point's amount, shared between its two nodes."""
        if self.fraction is None:
            return [(self.cell, amount)]
        return [(self.cell, amount * (1 - self.fraction)), (self.cell + 1, amount * self.fraction)]

    def hats(self, size: int, dtype: DTypeLike) -> Float[Array, "n size"]:
        """The matrix that reads values at `size` nodes, for points that lie within them."""
        distance = (self.cell[:, None] - xp.arange(size, dtype=np.int32)).astype(dtype)
        if self.fraction is not None:
            distance = distance + self.fraction[:, None]
        return xp.maximum(1 - xp.abs(distance), 0)

    def read_within(self, values: Float[Array, "nodes draws"]) -> Float[Array, "n draws"]:
        """`read`, for points within the nodes. For few points a product is quicker than look-ups."""
        return (
            self.hats(len(values), values.dtype) @ values
            if is_short(self.cell)
            else self.read(values)
        )

    def read(self, values: Float[Array, "nodes draws"]) -> Float[Array, "n draws"]:
        """The broken line through each column of values, at the points."""
        if self.fraction is None:
            return lookup(values, self.cell)
        steps = xp.concatenate([values[1:], values[-1:]]) - values
        return lookup(values, self.cell) + self.fraction[:, None] * lookup(steps, self.cell)
