"""The additive model's pilot: an ordinal mixed model, whose posterior gives the draws of f."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np

from sebr_jax.core import linalg
from sebr_jax.core.records import record, static
from sebr_jax.core.tracing import on_host, widen, xp
from sebr_jax.core.typing import Array, Float, Int
from sebr_jax.models.additive import search
from sebr_jax.models.additive.deviations import AdditiveDeviations
from sebr_jax.models.additive.flat import FlatAxis
from sebr_jax.models.additive.layout import Layout
from sebr_jax.models.additive.rows import Rows
from sebr_jax.models.additive.search import Expansion
from sebr_jax.models.additive.sites import Observed, noise_sd
from sebr_jax.models.additive.stated_shape import stated_shape
from sebr_jax.models.additive.variances import SCORES
from sebr_jax.transform.mixture.latent import LocationScale, UnitScale
from sebr_jax.transform.numerics.blurred import BlurredNoise
from sebr_jax.transform.numerics.noise import SmoothNoise
from sebr_jax.transform.pilot.cells import cut_into_cells
from sebr_jax.transform.pilot.kinds import FinalPilot
from sebr_jax.transform.pilot.ordinal import OrdinalRows
from sebr_jax.transform.pilot.stated import fineness
from sebr_jax.transform.response.response import Response

_FINER = 1.5
"""y is cut into this many times as many cells as for a linear model,
because a group that lies within one cell says nothing of the slopes."""
_RUN_AWAY = 1e5
"""A fit whose z has an sd this large has not converged: it comes from columns that separate y,
whose passes end only by rounding."""


@record
class AdditiveJacobian:
    """What a deviation does to each row's mean and noise."""

    rows: Rows
    spread: Float[Array, "n spread"]
    mean: Float[Array, " n"]
    noise_share: Float[Array, " n"]
    """The noise's share of the variance of the row's component of F_Z."""
    num_cuts: int = static()
    num_parameters: int = static()

    def at_nodes(self, nearness: Array, nodes: Array) -> Float[Array, "nodes all"]:
        return self.chain(
            nearness, lambda: nearness * (nodes[:, None] - self.mean) * self.noise_share
        )

    def chain(self, by_means: Array, by_log_scales: Callable[[], Array]) -> Float[Array, "m all"]:
        others = xp.pad(
            by_log_scales() @ self.spread, ((0, 0), (self.num_cuts, self.num_parameters))
        )
        return xp.concatenate([self.rows.sums(by_means.T).T, others], axis=1)


class Estimates(NamedTuple):
    """The mode, to which each deviation is added."""

    coefficients: Float[Array, " size"]
    straight_sd: Float[Array, "..."]
    parameters: Float[Array, " parameters"]
    delta: Float[Array, " spread"]
    curved_freedom: Float[Array, " smooths"]
    spread_freedom: Float[Array, " spread"]
    num_rows: Float[Array, ""]
    num_cuts: Int[Array, ""]
    straight_precision: Float[Array, "straight straight"]
    """Of the intercept and the whitened slopes, given all other coefficients."""


def additive_pilot(layout: Layout, response: Response) -> FinalPilot[Estimates]:
    if on_host():
        layout = jax.tree.map(lambda leaf: widen(leaf) if leaf.dtype.kind == "f" else leaf, layout)
    weighting = response.weighting
    finer = (
        max(_FINER, fineness(layout.stated.prior, layout.num_straight)) if layout.stated else _FINER
    )
    cells, limits = cut_into_cells(response, finer * (weighting.total - 1 - layout.num_straight))
    observed = Observed(limits, weighting.weight, layout.spread, layout.noise)
    mode = search.find_mode(layout, cells, observed)
    near = search.expand(layout, cells, observed, mode, at_mode=True)
    law = near.law._replace(root=search.widened_root(layout, cells, observed, mode, near))

    mean, delta = near.rows.times(near.coefficients[:, None])[:, 0], mode.shape[len(cells.used) :]
    noise = noise_sd(layout.spread @ delta)
    # Shrunken means vary less than the true ones, and F_Z must make up for it.
    size = 1 + layout.num_straight
    straight_precision = near.gram.inner[:size, :size] + np.diag(np.arange(size) > 0)
    straight_root = linalg.inverse_root(straight_precision)
    variance = noise**2 + _penalized_variance(near, straight_root)
    flat, reshaping, straight, reports = None, None, near.coefficients[:size], {}
    if layout.stated:
        reshaping, reports["prior_conflict"] = stated_shape(
            layout.stated, cells, observed, mode, near
        )
        straight = straight - layout.prior_mean(mode.straight_sd)[:size]
    if (first := 1 + (layout.stated.num_stated if layout.stated else 0)) < size:
        base = _with_sd(layout.noise, mean, xp.sqrt(variance))
        rows = OrdinalRows(near.rows.dense[:, :size], limits, weighting.weight, base)
        edges = cells.edges(mode.shape[: len(cells.used)])
        flat = FlatAxis.of(rows, edges, straight, straight_root, first)
    deviations = AdditiveDeviations(
        law=law,
        quantiles=_quantiles(layout, near, law.root, mode.parameters),
        precision=near.precision,
        gram_root=near.gram.root(),
        cross=near.cross,
        coefficients=near.coefficients,
        parameters=mode.parameters,
        flat=flat,
        reshaping=reshaping,
        blocks=tuple(layout.blocks),
    )
    jacobian = AdditiveJacobian(
        rows=near.rows,
        spread=layout.spread,
        mean=mean,
        noise_share=noise**2 / variance,
        num_cuts=len(cells.used),
        num_parameters=layout.num_parameters,
    )
    estimates = Estimates(
        coefficients=near.coefficients,
        straight_sd=mode.straight_sd,
        parameters=mode.parameters,
        delta=delta,
        curved_freedom=_curved_freedom(layout, near),
        spread_freedom=search.spread_freedom(layout, near, mode),
        num_rows=weighting.total,
        num_cuts=cells.used.sum(),
        straight_precision=straight_precision,
    )
    default_sd = mode.straight_sd[first - 1 :].max(initial=0) if layout.stated else mode.straight_sd
    converged = (mode.change < 1) & (default_sd < _RUN_AWAY)
    is_linear = not layout.blocks and not layout.spread_widths
    ties = _with_sd(layout.noise, mean, noise)
    if is_linear or observed.is_normal:
        latent = _with_sd(
            layout.noise, mean, xp.sqrt(variance), UnitScale if is_linear else LocationScale
        )
    else:
        blur = xp.sqrt(xp.maximum(variance - noise**2, 0)) / ties.scale
        latent = LocationScale(mean, ties.scale, BlurredNoise(layout.noise, blur))
    return FinalPilot(
        latent=latent,
        ties=ties,
        jacobian=jacobian,
        deviations=deviations,
        smooth_change=is_linear,
        state=estimates,
        reports={"pilot_passes": mode.passes, "pilot_converged": converged} | reports,
    )


def _with_sd(
    noise: SmoothNoise, mean: Array, sd: Array, kind: type[LocationScale] = LocationScale
) -> LocationScale:
    return kind(mean, sd if noise.sd == 1 else sd / noise.sd, noise)


def _penalized_variance(near: Expansion, root: Array) -> Float[Array, " n"]:
    """What the smooth terms and the groups add to the posterior variance of each row's mean."""
    whitened = near.rows.dense[:, : len(root)] @ root
    return xp.maximum(near.covariance.of_rows(near.rows) - (whitened * whitened).sum(axis=1), 0)


def _quantiles(layout: Layout, near: Expansion, root: Array, parameters: Array) -> Array:
    if not layout.blocks:
        return xp.zeros((0, len(SCORES)), parameters.dtype)
    variance = (root * root).sum(axis=1)
    pairs = zip(layout.blocks, near.slopes, strict=True)
    return xp.concatenate(
        [b.quantiles(parameters, own, near.information, variance) for b, own in pairs]
    )


def _curved_freedom(layout: Layout, near: Expansion) -> Float[Array, " smooths"]:
    slopes, none = iter(near.slopes), xp.zeros(1, near.coefficients.dtype)
    each = [next(slopes).freedom if width else none for width in layout.widths]
    return xp.concatenate([none[:0], *each])
