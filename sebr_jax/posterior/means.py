"""The predictive mean of y.

In one draw, with normal noise of scale 1, E[y | x] is a smooth function of the location alone. It
is tabulated once, and each row reads the table. Otherwise each row has its own quadrature.
"""

from typing import NamedTuple

import numpy as np

from sebr_jax.core import flow
from sebr_jax.core.batching import by_rows
from sebr_jax.core.tracing import xp
from sebr_jax.core.typing import Array, Float
from sebr_jax.core.workarounds import product
from sebr_jax.posterior.law import Block, Law
from sebr_jax.posterior.noise import NormalNoise
from sebr_jax.posterior.predictive import FEW_IMAGES, FEW_INVERSES
from sebr_jax.posterior.streaming import Member, run
from sebr_jax.transform.search import pick
from sebr_jax.transform.warped import WarpedTransformation

_REACH = 5.5
"""Of the noise, in normal scores; 4e-8 of its mass lies beyond."""
_NODES_IN_ALL, _LEAST_NODES = 12_000, 12
"""Each draw shifts the nodes, so together they make one fine rule."""
_TABLE_SIZE = 256
_TABLE_MARGIN = _REACH + 3
"""Beyond the data's own z, so that the table serves locations 3 sd outside them."""
_WIDEST_TABLE = 64.0
"""This keeps its step below a quarter of the noise sd."""


def _shifts(num_draws: int, dtype: np.dtype) -> Float[Array, "draws 1"]:
    return (xp.arange(num_draws, dtype=dtype)[:, None] + 0.5) / num_draws


def _by_quadrature(block: Block, _: None = None) -> Float[Array, " m"]:
    """By the trapezoid rule over ε's normal score."""
    loc, scale = block.loc.T, xp.asarray(block.scale).T
    num_nodes = max(_LEAST_NODES, _NODES_IN_ALL // len(loc))
    steps = xp.arange(num_nodes, dtype=loc.dtype)[:, None, None] + _shifts(len(loc), loc.dtype)
    scores = _REACH * (2 * steps / num_nodes - 1)
    weights = xp.exp(-0.5 * scores**2)
    # Summing departures from a typical value keeps the digits of a y far from zero.
    typical = block.transformation.inverse(loc)[0]

    def add(total: Array, node: tuple[Array, Array]) -> tuple[Array, None]:
        score, weight = node
        y = block.transformation.inverse(loc + scale * block.noise.from_normal(score))
        return total + (weight * (y - typical)).sum(axis=0), None

    return typical + flow.scan(add, xp.zeros_like(typical), (scores, weights / weights.sum()))[0]


class _Table(NamedTuple):
    start: Float[Array, " draws"]
    step: Float[Array, ""]
    departures: Float[Array, "draws size"]
    typical: Float[Array, ""]


def _tabulate(transformation: WarpedTransformation, _: None) -> _Table:
    z = transformation.z
    nodes = z.mean(axis=0)
    middle = nodes[xp.argmin(xp.abs(nodes))]
    low = xp.maximum(nodes[1] - _TABLE_MARGIN, middle - _WIDEST_TABLE / 2)
    high = xp.minimum(nodes[-2] + _TABLE_MARGIN, middle + _WIDEST_TABLE / 2)
    step = (high - low) / _TABLE_SIZE
    offsets = step * xp.arange(_TABLE_SIZE, dtype=z.dtype)
    start = low + step * _shifts(len(z), z.dtype)
    y = by_rows(lambda part: transformation.inverse(start + part).T, (offsets,), len(z)).T
    typical = transformation.inverse(xp.full_like(start, middle))[0, 0]
    # Reading between two entries smooths by a variance of step²/6, which the kernel leaves out.
    distance = offsets[:, None] - offsets
    kernel = xp.exp(-0.5 * distance**2 / (1 - step**2 / 6)) * (xp.abs(distance) < _REACH)
    return _Table(start[:, 0], step, product(y - typical, kernel / kernel.sum(axis=0)), typical)


def _by_table(block: Block, table: _Table) -> Float[Array, " m"]:
    place = (block.loc - table.start) / table.step
    margin = _REACH / table.step
    outside = ~(xp.abs(place - _TABLE_SIZE / 2).max(axis=1) < _TABLE_SIZE / 2 - margin)
    cell = xp.clip(place, 0, _TABLE_SIZE - 2).astype(np.int32).T
    low, high = pick(table.departures, cell, 1), pick(table.departures, cell + 1, 1)
    mean = table.typical + (low + (place.T - cell.astype(place.dtype)) * (high - low)).mean(axis=0)
    return flow.replace_rows(
        mean, outside, lambda loc: _by_quadrature(block._replace(loc=loc)), block.loc
    )


def mean(law: Law, features: Array) -> Float[Array, " m"]:
    smooth = isinstance(law.noise, NormalNoise) and law.predictor.unit_scale
    if smooth and isinstance(law.transformation, WarpedTransformation):
        return run(Member(_by_table, FEW_IMAGES, _tabulate), law, features)
    return run(Member(_by_quadrature, FEW_INVERSES // 2), law, features)
