"""The mode of the shape and of the variances, with the coefficients integrated out.

Each pass matches every row's normal factor, solves for the coefficients, and takes one Newton step
in the cuts, δ and the variances together, allowing for how the coefficients move with them. Taking
them in turn would converge very slowly where a change of g can mimic a change of a term.
"""

from typing import NamedTuple

import numpy as np

from sebr_jax.core import flow, linalg, special
from sebr_jax.core.tracing import xp
from sebr_jax.core.typing import Array, Float
from sebr_jax.models.additive import sites as matching
from sebr_jax.models.additive.layout import Layout
from sebr_jax.models.additive.precision import Covariance, Gram, Precision
from sebr_jax.models.additive.rows import Rows
from sebr_jax.models.additive.sites import Cavity, Observed, Sites
from sebr_jax.models.additive.variances import SdPrior, Slopes
from sebr_jax.transform.numerics.noise import NORMAL
from sebr_jax.transform.pilot.cells import Cells
from sebr_jax.transform.pilot.ordinal import barrier

_MAX_PASSES = 100
_GAIN, _GAIN_PER_ROW = 1e-2, 1e-5
"""The search may end once a step's gain is below the first, or the second times n.
Such a step is a tenth of a posterior sd; on large data, it leaves an error of less than that."""
_MOVE = 1e-2
"""The last step may move no row's mean μ by more than this times 1 + |μ|: far rows can hide a slow drift."""
_ROUGHLY = 20.0
"""A normal fit that only starts the search under another noise law has this many times the tolerance."""
_LONGEST_STEP = 1.0
"""One step changes a log sd by at most this, be it a block's or that of a row's noise."""
_SHORTEST_STEP = 0.2
"""A damped step keeps at least this share of Newton's step; more damping would only slow the passes."""
_SPEEDING = 1.2
"""A damped variance regains its pace by this factor in each pass in which it does not turn."""
_MOST_NARROWING = 0.7
"""One step narrows a cell by at most this share of its width, so that cuts never cross."""
_DAMPING = 1e-3
"""This is added to each cut's precision, which would be zero in a gap, where the likelihood is flat."""
_COARSE = 0.1
"""Cells are coarse if z, given its cell, keeps more than this share of the noise's variance on average.
With less, the rows' factors barely move with the sds."""
_PROBE, _PROBE_PASSES = 0.2, 4
"""`widened_root` raises each log sd by 0.2, and then matches the rows' factors again in 4 passes."""
_MOST_LOST = 0.7
"""At most this share of the information about a log sd is taken to be lost to coarse cells."""
_FIRST_SHRINKAGE = 0.3
"""The prior sd of δ at which the search starts."""
_SPREAD_PRIOR = SdPrior(power=0.5, scale=0.5)
"""This is the prior of the sd of δ, for standardized columns.
At its scale, the noise grows by two thirds with each sd of a column."""


class Point(NamedTuple):
    cavity: Cavity
    rate: Float[Array, " n"]
    """The share of the last change of each cavity's variance that was taken, with its sign."""
    mean: Float[Array, " n"]
    shape: Float[Array, " shape"]
    """The cuts, and then δ."""
    parameters: Float[Array, " parameters"]
    shrinkage: Float[Array, " sets"]
    """The log prior sd of each set of δ."""
    straight_sd: Float[Array, "..."]
    """The prior sd of a standardized slope is that of z, as under `sblm`'s g-prior."""
    last_move: Float[Array, " shape+parameters"]
    """As Newton's method proposed it."""
    length: Array
    """The share of it that was taken."""
    passes: Array
    change: Array
    """Below 1 once the passes have converged."""


class NormalLaw(NamedTuple):
    """The joint posterior of the parameters and the shape, with the coefficients integrated out."""

    root: Float[Array, "parameters parameters"]
    shape_root: Float[Array, "shape shape"]
    shape_jacobian: Float[Array, "shape parameters"]
    """Given the parameters: a root of the shape's covariance, and the slope of its mean in them."""


class Expansion(NamedTuple):
    """The log posterior near a point, to second order."""

    rows: Rows
    sites: Sites
    gram: Gram
    precision: Precision
    covariance: Covariance
    coefficients: Float[Array, " size"]
    cross: Float[Array, "size shape"]
    """The mixed derivative in the coefficients and the shape."""
    jacobian: Float[Array, "size shape+parameters"]
    """Of the coefficients' mean."""
    information: Float[Array, " parameters"]
    """Of each parameter, were the shape and all other parameters known."""
    slopes: list[Slopes]
    law: NormalLaw
    shape_move: Float[Array, " shape"]
    shape_gain: Array
    gradient: Float[Array, " parameters"]


def _joined(parts: list[Array], like: Array) -> Array:
    """Side by side, even if there are none."""
    return xp.concatenate([like[..., :0], *parts], axis=-1)


def _sets(layout: Layout) -> Float[Array, "sets spread"]:
    widths = layout.spread_widths
    return np.repeat(np.eye(len(widths), dtype=layout.spread.dtype), widths, axis=1)  # type: ignore[return-value]


def _shape_prior(layout: Layout, cells: Cells, at: Point, n: Array) -> tuple[Array, Array]:
    """The gradient and precision of the shape's prior.

    The cuts keep their mean, since the intercept can move them all. Their variance v has the prior
    (1 + v)^(−k/2) for k unpenalized columns, which takes those degrees of freedom from the noise.
    """
    of_spread = xp.exp(-2 * at.shrinkage) @ _sets(layout)
    used = xp.pad(cells.used, (0, len(of_spread))).astype(at.shape.dtype)
    of_cuts = xp.where(cells.used, _DAMPING, 1).astype(used.dtype)
    held = n * xp.outer(used, used) / used.sum() ** 2
    gradient = -xp.pad(of_spread, (len(of_cuts), 0)) * at.shape
    centered = used * (at.shape - used @ at.shape / used.sum())
    unpenalized = 1 + layout.num_straight - (layout.stated.num_stated if layout.stated else 0)
    gradient = gradient - unpenalized * centered / (used.sum() + centered @ centered)
    if cells.pseudo_rows is not None:
        _, score, information = barrier(at.shape[: len(of_cuts)], cells.used, cells.pseudo_rows)
        gradient = gradient + xp.pad(score, (0, len(of_spread)))
        held = held + xp.pad(information, (0, len(of_spread)))
    return gradient, xp.diag(xp.concatenate([of_cuts, of_spread])) + held


def _precision_lost(layout: Layout, at: Point) -> Float[Array, "shape shape"]:
    """The precision that the prior of δ loses along δ, because its sd is estimated from δ."""
    sets = xp.pad(_sets(layout), ((0, 0), (len(at.shape) - layout.spread.shape[1], 0)))
    score = sets * xp.exp(-2 * at.shrinkage)[:, None] * at.shape
    signal = score @ at.shape
    return score.T @ (score / xp.maximum(signal, (signal + _SPREAD_PRIOR.power) / 2)[:, None])


def _covariance_root(information: Array, curvature: Array) -> Array:
    """A root of (information + diag(curvature))⁻¹. Far from the mode, the first may be indefinite."""
    if not len(curvature):
        return information
    values, axes = linalg.eigh(information)
    positive = (axes * xp.maximum(values, 0)) @ axes.T
    return linalg.inverse_root(positive + xp.diag(curvature))


def expand(
    layout: Layout, cells: Cells, observed: Observed, at: Point, at_mode: bool = False
) -> Expansion:
    weight, rows = observed.weight, layout.whitened(at.parameters, at.straight_sd)
    sites, shape_gradient, information = matching.match(cells, at.shape, observed, at.cavity)
    gram = Gram.of(rows, weight * sites.precision)
    precision = Precision.of(gram)
    covariance = precision.covariance()
    right = rows.sums((weight * (sites.precision * sites.mean + sites.score))[:, None])
    if layout.stated:
        right = right + layout.prior_mean(at.straight_sd)[:, None]
    coefficients = precision.solve(right)[:, 0]
    departure = rows.times(coefficients[:, None])[:, 0] - sites.mean
    slopes = [each.slopes(at.parameters, coefficients, covariance) for each in layout.blocks]

    cross = rows.sums(sites.cross * weight[:, None])
    of_prior = _joined([each.cross for each in slopes], cross)
    jacobian = precision.solve(xp.concatenate([cross, of_prior], axis=1))
    with_shape, with_parameters = jacobian[:, : len(at.shape)], jacobian[:, len(at.shape) :]
    prior_gradient, prior = _shape_prior(layout, cells, at, weight.sum())
    shape_gradient = shape_gradient + prior_gradient + (weight * departure) @ sites.cross
    information = information + prior - cross.T @ with_shape
    if at_mode:
        information = information - _precision_lost(layout, at)
    shape_root = linalg.inverse_root(information)
    own, shared = shape_gradient @ shape_root, shape_root.T @ (with_shape.T @ of_prior)

    # Gilmour, Thompson and Cullis's average information, less what the shape takes of it.
    average = of_prior.T @ (of_prior - with_parameters) / 2
    root = _covariance_root(
        average - shared.T @ shared, _joined([each.curvature for each in slopes], own)
    )
    return Expansion(
        rows=rows,
        sites=sites,
        gram=gram,
        precision=precision,
        covariance=covariance,
        coefficients=coefficients,
        cross=cross,
        jacobian=jacobian,
        information=xp.diagonal(average),
        slopes=slopes,
        law=NormalLaw(root, shape_root, shape_root @ shared),
        shape_move=shape_root @ own,
        shape_gain=own @ own,
        gradient=_joined([each.gradient for each in slopes], own) + own @ shared,
    )


def _step_length(cells: Cells, observed: Observed, shape: Array, move: Array) -> Array:
    size = len(cells.used)
    narrowing = special.safe_ratio(-xp.diff(move[:size]), xp.diff(shape[:size]) * cells.used[1:])
    rescaling = xp.abs(observed.spread @ move[size:]).max()
    excess = xp.maximum(narrowing.max(initial=0) / _MOST_NARROWING, rescaling / _LONGEST_STEP)
    return 1 / xp.maximum(excess, 1)


def _damped(at: Point, proposed: Array) -> Array:
    """Aitken's step length, which ends the swings that come of too small an information for δ."""
    repeated = special.safe_ratio(proposed @ at.last_move, at.last_move @ at.last_move)
    return xp.clip(special.safe_ratio(at.length, 1 - repeated, 1), _SHORTEST_STEP, 1)


def _steadied(at: Point, new: Cavity) -> tuple[Cavity, Array]:
    """Each variance moves half as fast after it turns. Where a column separates y, it would swing."""
    change = new.variance - at.cavity.variance
    rate = xp.where(
        change * at.rate < 0, xp.abs(at.rate) / 2, xp.minimum(_SPEEDING * xp.abs(at.rate), 1)
    )
    return new._replace(variance=at.cavity.variance + rate * change), xp.copysign(rate, change)


def spread_freedom(layout: Layout, near: Expansion, at: Point) -> Float[Array, " spread"]:
    """The share of each δ that the data, and not the prior, determine."""
    root = near.law.shape_root[len(at.shape) - layout.spread.shape[1] :]
    return xp.maximum(1 - xp.exp(-2 * at.shrinkage) @ _sets(layout) * (root * root).sum(axis=1), 0)


def _shrinkage_move(layout: Layout, near: Expansion, at: Point, shape: Array) -> Array:
    """The step of each log prior sd, toward a balance of δ's squares and its degrees of freedom."""
    sets, first = _sets(layout), len(shape) - layout.spread.shape[1]
    precision = xp.exp(-2 * at.shrinkage)
    signal = precision * (sets @ shape[first:] ** 2)
    freedom, power = sets @ spread_freedom(layout, near, at), _SPREAD_PRIOR.power
    ratio = (signal + power) / (freedom + power - _SPREAD_PRIOR.score(at.shrinkage))
    return xp.clip(xp.log(ratio) / 2, -_LONGEST_STEP, _LONGEST_STEP)


def _advance(
    layout: Layout, cells: Cells, observed: Observed, at: Point, near: Expansion, held: bool = False
) -> Point:
    """The point after one pass. `held` keeps the variances where they are."""
    weight, whitened = observed.weight, near.gradient @ near.law.root * (not held)
    move = xp.clip(near.law.root @ whitened, -_LONGEST_STEP, _LONGEST_STEP)
    shape_move = near.shape_move + near.law.shape_jacobian @ move
    proposed = xp.concatenate([shape_move, move])
    length = xp.minimum(_step_length(cells, observed, at.shape, shape_move), _damped(at, proposed))
    move, shape_move = length * move, length * shape_move
    coefficients = near.coefficients + near.jacobian @ xp.concatenate([shape_move, move])
    mean = near.rows.times(coefficients[:, None])[:, 0]
    shrinkage_move = _shrinkage_move(layout, near, at, at.shape + shape_move)

    gain = near.shape_gain + whitened @ whitened + shrinkage_move @ shrinkage_move
    drift = (xp.abs(mean - at.mean) / (1 + xp.abs(mean))).max()
    cavity = near.sites.cavity(mean, near.covariance.of_rows(near.rows), shape_move, weight)
    cavity, rate = _steadied(at, cavity)
    straight = coefficients[1 : 1 + layout.num_straight] * at.straight_sd
    of_groups = (
        sum(weight @ (f.values * f.values).sum(axis=1) for f in near.rows.factors) / weight.sum()
    )
    if layout.stated:
        variances = (
            xp.diagonal(near.covariance.with_inner)[1 : 1 + len(straight)] * at.straight_sd**2
        )
        straight_sd = layout.stated.next_sds(straight, variances, 1 + of_groups)
    else:
        straight_sd = xp.sqrt(1 + straight @ straight + of_groups)
    return Point(
        cavity=cavity,
        rate=rate,
        mean=mean,
        shape=at.shape + shape_move,
        parameters=at.parameters + move,
        shrinkage=at.shrinkage + shrinkage_move,
        straight_sd=straight_sd,
        last_move=proposed,
        length=length,
        passes=at.passes + 1,
        change=xp.maximum(gain / xp.maximum(_GAIN, _GAIN_PER_ROW * weight.sum()), drift / _MOVE),
    )


def find_mode(layout: Layout, cells: Cells, observed: Observed) -> Point:
    """Other laws start from the normal's mode, since a step from far out in a straight tail overshoots."""
    start = _start(layout, cells, observed)
    if not observed.is_normal:
        normal = observed._replace(noise=NORMAL)
        near = _converged(layout, cells, normal, start, _ROUGHLY)
        shift = (
            layout.noise.mean
            / layout.noise.sd
            * matching.noise_sd(layout.spread @ near.shape[len(cells.used) :])
        )
        cavity = near.cavity._replace(mean=near.cavity.mean - shift)
        start = near._replace(cavity=cavity, mean=near.mean - shift, change=start.change)
    return _converged(layout, cells, observed, start, 1)


def _converged(
    layout: Layout, cells: Cells, observed: Observed, start: Point, change: float
) -> Point:
    # A NaN also ends the loop, so a bad data set does not hold up its stack.
    return flow.while_loop(
        lambda at: (at.change >= change) & (at.passes < _MAX_PASSES),
        lambda at: _advance(layout, cells, observed, at, expand(layout, cells, observed, at)),
        start,
    )


def _start(layout: Layout, cells: Cells, observed: Observed) -> Point:
    dtype = layout.spread.dtype
    zeros = xp.zeros(len(observed.weight), dtype)
    return Point(
        cavity=Cavity(zeros, zeros),
        rate=zeros + 1,
        mean=zeros,
        shape=xp.pad(cells.score.astype(dtype), (0, layout.spread.shape[1])),
        parameters=xp.zeros(layout.num_parameters, dtype),
        shrinkage=xp.full(len(layout.spread_widths), np.log(_FIRST_SHRINKAGE), dtype),
        straight_sd=layout.stated.first_sds if layout.stated else xp.ones((), dtype),
        last_move=xp.zeros(len(cells.used) + layout.spread.shape[1] + layout.num_parameters, dtype),
        length=xp.ones((), dtype),
        passes=xp.zeros((), np.int32),
        change=xp.full((), _ROUGHLY, dtype),
    )


def widened_root(
    layout: Layout, cells: Cells, observed: Observed, mode: Point, near: Expansion
) -> Float[Array, "parameters parameters"]:
    """The root of the parameters' covariance, allowing for factors that move with them.

    With coarse cells, as for a binary y, a larger group sd weakens the rows' factors, and so the
    average information is too large. Raising the sds a little shows how much of the gradient's
    fall comes back once the factors have been matched again.
    """
    raised = np.zeros(layout.num_parameters, near.law.root.dtype)
    for block in layout.factor_blocks:
        raised[block.first : block.first + block.q] = 1
    if not raised.any():
        return near.law.root
    noise = matching.noise_sd(layout.spread @ mode.shape[len(cells.used) :])
    conditional_variance = 1 - near.sites.precision * noise**2 / layout.noise.information

    def match_again(at: Point, _: Array) -> tuple[Point, Array]:
        there = expand(layout, cells, observed, at)
        return _advance(layout, cells, observed, at, there, held=True), there.gradient

    def widen(root: Array) -> Array:
        start = mode._replace(
            parameters=mode.parameters + _PROBE * raised,
            last_move=0 * mode.last_move,
            length=xp.ones_like(mode.length),
        )
        gradients = flow.scan(match_again, start, xp.arange(_PROBE_PASSES))[1]
        lost = (gradients[-1] - gradients[0]) / _PROBE * (root * root).sum(axis=1)
        return root / xp.sqrt(1 - xp.clip(lost, 0, _MOST_LOST) * raised * coarse)[:, None]

    coarse = observed.weight @ conditional_variance / observed.weight.sum() > _COARSE
    return flow.if_any(coarse, widen, near.law.root)
