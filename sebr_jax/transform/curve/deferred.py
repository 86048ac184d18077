"""From draws of g at its nodes to draws of a function, when a method first needs them.

Slopes need none of this work, which is as many operations as the rest of a fit. So a fit keeps what
the function is made from. A concrete fit builds it once, and a traced one in each program.
"""

import dataclasses
import functools
from collections.abc import Callable

import jax
import numpy as np

from sebr_jax.core.records import per_draw, record, static
from sebr_jax.core.scans import running_max
from sebr_jax.core.special import safe_ratio
from sebr_jax.core.tracing import compiled, in_numpy, is_traced, narrow, widen, xp
from sebr_jax.core.typing import Array, Float, Tree
from sebr_jax.transform.curve.curve import Curve
from sebr_jax.transform.curve.knots import KnotTransformation
from sebr_jax.transform.curve.smoothing import curve_knots
from sebr_jax.transform.curve.support import inner_knots, secants, straightened
from sebr_jax.transform.curve.tails import steadied
from sebr_jax.transform.curve.transformation import Transformation
from sebr_jax.transform.curve.warped import WarpedTransformation
from sebr_jax.transform.mixture.estimate import Estimate
from sebr_jax.transform.numerics.interpolation import Interpolation

_LEAST_SLOPE = 0.1
"""Each draw of g has at least this share of the mean draw's overall slope.
Noise can cross two nodes, and a flat g would have no density."""


@record
class Deferred:
    """Draws of g that are not yet functions."""

    estimate: Tree
    """An `Estimate`, or with strata their rows."""
    z: Float[Array, "draws nodes"] = per_draw()
    """On the identified scale. With strata even these wait, and z holds the slopes' deviations."""
    build: Callable[[Tree, Array], Tree] = static()

    @functools.cached_property
    def on_host(self) -> Transformation:
        """Built in float64, and only once, for a concrete fit that a trace gave back."""
        estimate = jax.tree.map(
            lambda leaf: widen(leaf) if leaf.dtype.kind == "f" else leaf, self.estimate
        )
        return in_numpy(_build, dataclasses.replace(self, estimate=estimate))


def built(draws: Transformation | Deferred) -> Transformation:
    """The draws as functions, whether or not they were already."""
    if not isinstance(draws, Deferred):
        return draws
    if draws.z.ndim > 2:
        return jax.vmap(built)(draws)
    return _compiled_build(draws) if is_traced(draws) else draws.on_host


def _build(draws: Deferred) -> Transformation:
    return narrow(draws.build(draws.estimate, draws.z), draws.z.dtype)


_compiled_build = compiled(_build)


def through_every_node(estimate: Estimate, z: Float[Array, "draws nodes"]) -> KnotTransformation:
    """The paper's g: each draw's own monotone cubic, which by default stops at the ends of y."""
    response, z = estimate.response, running_max(z.T).T  # it could fall only by rounding
    support = response.ends if response.support is None else response.support
    inner = inner_knots(response)
    rise = _rise_in_tails(estimate, inner, z)
    mean = rise.mean(axis=0)
    return KnotTransformation(
        y=response.knots[estimate.chosen],
        z=z,
        support=support,
        tail_slope=straightened(response.knots[inner], response.ends, support) / mean,
        tail_stretch=rise / mean,
    )


def along_one_curve(estimate: Estimate, z: Float[Array, "draws nodes"]) -> WarpedTransformation:
    """The refined g: one smooth curve with atoms and tails, which each draw warps."""
    y_type, z = estimate.response.y_type(), _made_increasing(z, estimate)
    inner, length, support, bend = secants(estimate, y_type)
    rise = _rise_in_tails(estimate, inner, z)
    mean = rise.mean(axis=0)
    y, t = curve_knots(estimate, y_type, support)
    steeper = safe_ratio(bend, -xp.expm1(-bend), default=1)  # at its end than on average
    curve = Curve(
        y=y,
        t=t,
        support=support,
        tail_slope=length / mean * steeper,
        tail_bend=bend / mean,
        y_type=y_type,
    )
    return WarpedTransformation.through(curve, estimate.nodes, z, rise / mean)


def _made_increasing(z: Float[Array, "draws nodes"], estimate: Estimate) -> Array:
    """The draws, raised or lowered outward from the median wherever their slope is too small."""
    nodes, upper = estimate.nodes[:, None], estimate.log_odds[:, None] > 0
    least = _LEAST_SLOPE * (z[:, -1] - z[:, 0]).mean() / (nodes[-1] - nodes[0]) * nodes
    excess = z.T - least
    outward = xp.where(upper, excess, -np.inf), xp.where(upper, -np.inf, -excess)[::-1]
    both = running_max(xp.stack(outward, axis=1))
    rising, falling = both[:, 0], -both[::-1, 1]
    middle = excess[xp.minimum(xp.sum(~upper), len(excess) - 1)]
    return (xp.where(upper, rising, xp.minimum(falling, middle)) + least).T


def among_warped_nodes(estimate: Estimate) -> Interpolation:
    """Where each row lies among the nodes of that g, which has one more node at each end."""
    places = Interpolation.of(estimate.response.bounds.middle(estimate.g), estimate.nodes)
    return Interpolation(places.cell + 1, places.fraction)


def _rise_in_tails(estimate: Estimate, inner: Array, z: Array) -> Float[Array, "draws 2"]:
    """How far each draw's g moves between each end of y and these inner knots."""
    at_inner = estimate.places(inner).read(z.T).T
    return steadied(xp.abs(at_inner - xp.stack([z[:, 0], z[:, -1]], axis=1)))
