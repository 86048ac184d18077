"""The mean of y, or of min(y, limit), in each draw or over all of them.

In one draw, with smooth noise of scale 1, E[y | x] is a smooth function of the location alone. It
is tabulated once, and each row reads the table. Otherwise each row has its own quadrature.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jax import lax

from sebr_jax.core import flow
from sebr_jax.core.derivatives import differentiated_as
from sebr_jax.core.tracing import narrow, xp
from sebr_jax.core.typing import Array, Float
from sebr_jax.core.workarounds import row_means
from sebr_jax.posterior.law import Block, Law
from sebr_jax.posterior.predictive import FEW_IMAGES, FEW_INVERSES
from sebr_jax.posterior.stairs import Stairs
from sebr_jax.posterior.streaming import Method, run
from sebr_jax.transform.curve.warped import WarpedTransformation
from sebr_jax.transform.numerics.noise import Noise, NormalNoise, SmoothNoise
from sebr_jax.transform.numerics.search import pick
from sebr_jax.transform.response.y_type import CONTINUOUS

_REACH = 5.5
"""The quadrature over the noise reaches this normal score on each side; 4e-8 of the mass lies beyond."""
_NODES_IN_ALL, _LEAST_NODES = 12_000, 12
"""The draws share this many quadrature nodes, with at least this many each.
Each draw shifts its nodes, so together they make one fine rule."""
_OWN_NODES = 256
"""One draw's own mean of a continuous function takes this many nodes, as it may bend at every knot."""
_BEYOND_NODES = 48
"""The part of one draw's mean that lies beyond the stairs, which is mostly none, takes this many nodes."""
_TABLE_SIZE = 256
"""The table of means has this many entries for each draw, between which a row is interpolated linearly."""
_TABLE_MARGIN = 3
"""The table serves locations up to this far outside the data's own z, on the latent scale."""
_WIDEST_TABLE = 64.0
"""A table spans at most this many noise sd, which keeps its step below a quarter of one."""
_MOST_WIDTHS = 8
"""A wide table spans at most this many times `_WIDEST_TABLE`; the time to make it grows as the
square of its width."""
_FEW_OWN_MEANS = 2**13
"""NumPy finds the means of up to this many rows times draws, each by its own quadrature, in about 100 ms."""


def _shifts(num_draws: int, dtype: np.dtype) -> Float[Array, "draws 1"]:
    return (xp.arange(num_draws, dtype=dtype)[:, None] + 0.5) / num_draws


def _expected(
    block: Block, function: Callable[[Array], Array], num_nodes: int
) -> Float[Array, "draws m"]:
    """Each draw's mean of function(y), by the trapezoid rule over ε's normal score."""
    loc, scale = block.loc.T, xp.asarray(block.scale).T
    steps = xp.arange(num_nodes, dtype=loc.dtype)[:, None, None] + _shifts(len(loc), loc.dtype)
    scores = _REACH * (2 * steps / num_nodes - 1)
    weights = xp.exp(-0.5 * scores**2)

    def term(node: tuple[Array, Array]) -> Array:
        score, weight = node
        y = block.transformation.inverse(loc + scale * block.noise.from_normal(score.T).T)
        return weight * function(y)

    return flow.sum_over(term, xp.zeros_like(loc), (scores, weights / weights.sum(axis=0).mean()))


def _departures(block: Block, limit: Array, num_nodes: int) -> tuple[Array, Array]:
    """A typical value and each draw's mean less it, which keeps the digits of a y far from zero."""
    typical = xp.minimum(block.transformation.inverse(block.loc.T)[0], limit)
    return typical, _expected(block, lambda y: xp.minimum(y, limit) - typical, num_nodes)


def _quadrature(block: Block, limit: Array) -> Float[Array, " m"]:
    num_nodes = max(_LEAST_NODES, _NODES_IN_ALL // block.loc.shape[1])
    typical, departures = _departures(block, limit, num_nodes)
    return typical + departures.mean(axis=0)


def _each_by_quadrature(block: Block, limit: Array) -> Float[Array, "draws m"]:
    typical, departures = _departures(block, limit, _OWN_NODES)
    return typical + departures


def _reach(noise: SmoothNoise) -> float:
    return noise.reach * _REACH / NormalNoise.reach


def _window(
    transformation: WarpedTransformation, margin: float, sd: float = 1
) -> tuple[Array, Array]:
    """The data's own z with a margin, or its middle if that is too wide for a table."""
    nodes = transformation.z.mean(axis=0)
    middle = nodes[xp.argmin(xp.abs(nodes))]
    low = xp.maximum(nodes[1] - margin, middle - sd * _WIDEST_TABLE / 2)
    return low, xp.minimum(nodes[-2] + margin, middle + sd * _WIDEST_TABLE / 2)


class _Capped(NamedTuple):
    stairs: Stairs
    limit: Float[Array, ""]


def _cap(transformation: WarpedTransformation, _: Noise, limit: Array) -> _Capped:
    return _Capped(Stairs.of(transformation, *_window(transformation, 0), limit), limit)


def _each_by_stairs(block: Block, capped: _Capped) -> Float[Array, "draws m"]:
    stairs = capped.stairs

    def beyond(y: Array) -> Array:
        height = xp.minimum(y, capped.limit) - stairs.typical
        return height - xp.clip(height, stairs.heights[0], stairs.heights[-1])

    departures = stairs.expected_height(block).T + _expected(block, beyond, _BEYOND_NODES)
    return stairs.typical + departures


def _smoothly(block: Block, limit: Array) -> Float[Array, " m"]:
    """The mean by a rule that has its derivative. A quadrature of a discrete y is a step function."""

    warped = block.transformation
    if not isinstance(warped, WarpedTransformation) or warped.curve.y_type is None:
        return _quadrature(block, limit)
    return lax.cond(
        warped.curve.y_type.kind == CONTINUOUS,
        lambda: _quadrature(block, limit),
        lambda: _each_by_stairs(block, _cap(warped, block.noise, limit)).mean(axis=0),
    )


_by_quadrature = differentiated_as(_quadrature, _smoothly)


class Table(NamedTuple):
    start: Float[Array, " draws"]
    step: Float[Array, ""]
    served: Float[Array, ""]
    """How many entries on each side of the middle have the whole reach of the noise."""
    departures: Float[Array, "size draws"]
    capped: _Capped
    compact: Float[Array, "size draws"]
    unit: Float[Array, ""]
    """The departures again, in float32 and over their largest."""


def tabulate(transformation: WarpedTransformation, noise: SmoothNoise, limit: Array) -> Table:
    window = _window(transformation, _reach(noise) + _TABLE_MARGIN, noise.sd)
    return _table(_cap(transformation, noise, limit), noise, *window, _TABLE_SIZE)


def tabulate_widely(
    transformation: WarpedTransformation, noise: SmoothNoise, limit: Array
) -> Table:
    """A table over the data's z in every draw. Its size depends on them, so they must be concrete."""
    low, high = transformation.z[:, 1].min(), transformation.z[:, -2].max()
    if high - low > _MOST_WIDTHS * _WIDEST_TABLE:
        return tabulate(transformation, noise, limit)
    margin = _reach(noise) + _TABLE_MARGIN
    widths = int((high - low + 2 * margin) // _WIDEST_TABLE) + 1
    capped = _Capped(Stairs.of(transformation, low, high, limit, widths), limit)
    return _table(capped, noise, low - margin, high + margin, widths * _TABLE_SIZE)


def _table(capped: _Capped, noise: SmoothNoise, low: Array, high: Array, size: int) -> Table:
    step = (high - low) / size
    offsets = step * xp.arange(size + 1, dtype=low.dtype)
    start = low + step * _shifts(capped.stairs.rises_at.shape[1], low.dtype)[:, 0]
    heights = capped.stairs.averages(start + (offsets[:, None] - step / 2))
    # Averaging over a step smooths by a variance of step²/12, and reading between two entries by
    # step²/6. The kernel leaves both out.
    distance = offsets[:-1, None] - offsets[:-1]
    stretched = noise.mean + (distance - noise.mean) / xp.sqrt(1 - (step / (2 * noise.sd)) ** 2)
    kernel = xp.exp(noise.log_pdf(stretched)) * (xp.abs(distance) < _reach(noise))
    departures = (kernel / kernel.sum(axis=0)).T @ heights
    unit = xp.abs(departures).max()
    served, compact = size / 2 - _reach(noise) / step, (departures / unit).astype(np.float32)
    return Table(start, step, served, departures, capped, compact, unit)


def _read(loc: Float[Array, "m draws"], table: Table) -> Float[Array, "m draws"]:
    """Each draw's departure from the typical y; NaN where the table does not serve."""
    place, size = (loc - table.start) / table.step, len(table.departures)
    served = xp.abs(place - size / 2) < table.served
    cell = xp.clip(place, 0, size - 2).astype(np.int32)
    low, high = pick(table.departures, cell, 0), pick(table.departures, cell + 1, 0)
    return xp.where(served, low + (place - cell.astype(place.dtype)) * (high - low), np.nan)


def read(loc: Float[Array, "m draws"], table: Table) -> tuple[Float[Array, "m draws"], Array]:
    """The departures, and the rows that the table does not serve in every draw."""
    departures = _read(loc, table)
    return departures, xp.isnan(departures).any(axis=1)


def _by_table(block: Block, table: Table) -> Float[Array, " m"]:
    def directly(loc: Array) -> Array:
        return _by_quadrature(block._replace(loc=loc), table.capped.limit)

    departures, outside = read(block.loc, table)
    mean = table.capped.stairs.typical + departures.mean(axis=1)
    return flow.replace_rows(mean, outside, directly, block.loc)


def _each_by_table(block: Block, table: Table) -> Float[Array, "draws m"]:
    def directly(loc: Array) -> Array:
        return _each_by_stairs(block._replace(loc=loc), table.capped).T

    departures, outside = read(block.loc, table)
    means = table.capped.stairs.typical + departures
    return flow.replace_rows(means, outside, directly, block.loc).T


def _each_quickly(block: Block, table: Table) -> Float[Array, "draws m"]:
    return table.capped.stairs.typical + _read(block.loc, table).T


def _quickly(block: Block, table: Table) -> Float[Array, " m"]:
    """In float32, in which the table stays in the cache."""
    loc, small = narrow((block.loc, table._replace(departures=table.compact)), np.float32)
    return table.capped.stairs.typical + table.unit * row_means(_read(loc, small))


def has_table(law: Law) -> bool:
    warped = isinstance(law.transformation, WarpedTransformation)
    return warped and isinstance(law.noise, SmoothNoise) and law.predictor.unit_scale


def _method(law: Law, per_draw: bool) -> Method:
    if has_table(law):
        if per_draw:
            return Method(_each_by_table, FEW_IMAGES, tabulate, quick=(_each_quickly,))
        return Method(_by_table, FEW_IMAGES, tabulate, quick=(_quickly,))
    if not per_draw:
        return Method(_by_quadrature, FEW_INVERSES // 2)
    if isinstance(law.transformation, WarpedTransformation):
        return Method(_each_by_stairs, _FEW_OWN_MEANS, _cap)
    return Method(_each_by_quadrature, _FEW_OWN_MEANS)


def mean(law: Law, features: Array, limit: Array, *, per_draw: bool = False) -> Array:
    """E[min(Y, limit) | x], as (m,) or (draws, m)."""
    return run(_method(law, per_draw), law, features, shared=limit)
