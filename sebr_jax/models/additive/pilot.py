"""The additive model's pilot: an ordinal probit mixed model, and its posterior.

A deviation holds the changes of the whitened coefficients, of the cuts and of δ, and last a normal
score for each variance parameter.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax

from sebr_jax.core import linalg
from sebr_jax.core.records import record, static
from sebr_jax.core.tracing import on_host, widen, xp
from sebr_jax.core.typing import Array, Float
from sebr_jax.core.weighting import gram
from sebr_jax.models.additive import search
from sebr_jax.models.additive.layout import Layout
from sebr_jax.models.additive.precision import Precision
from sebr_jax.models.additive.rows import Rows
from sebr_jax.models.additive.search import Expansion
from sebr_jax.models.additive.sites import Observed, noise_sd
from sebr_jax.models.additive.variances import SCORES
from sebr_jax.transform.mixture.latent import LocationScale, UnitScale
from sebr_jax.transform.pilot.cells import cut_into_cells
from sebr_jax.transform.pilot.pilot import Pilot
from sebr_jax.transform.pilot.uncertainty import Uncertainty
from sebr_jax.transform.response.response import Response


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

    def means(self, deviation: Array) -> Float[Array, "n draws"]:
        return self.rows.times(deviation[: self.rows.size])

    def scales(self, deviation: Array) -> Float[Array, "n draws"] | None:
        if not self.spread.shape[1]:
            return None
        first = self.rows.size + self.num_cuts
        return noise_sd(self.spread @ deviation[first : first + self.spread.shape[1]])

    def at_nodes(self, nearness: Array, nodes: Array) -> Float[Array, "nodes all"]:
        return self.chain(
            nearness, lambda: nearness * (nodes[:, None] - self.mean) * self.noise_share
        )

    def chain(self, by_means: Array, by_log_scales: Callable[[], Array]) -> Float[Array, "m all"]:
        others = xp.pad(
            by_log_scales() @ self.spread, ((0, 0), (self.num_cuts, self.num_parameters))
        )
        return xp.concatenate([self.rows.sums(by_means.T).T, others], axis=1)


@record
class Regression:
    """The regression of z on the whitened design, at the pilot's variances and spread."""

    rows: Rows
    precision: Precision
    root: Float[Array, " n"]
    """The square root of each row's weight over its noise variance."""
    num_free: Float[Array, ""]

    def fitted(self, columns: Float[Array, "m n"]) -> Float[Array, "m size"]:
        return self.precision.whiten(self.rows.sums(columns.T * self.root[:, None])).T


class Estimates(NamedTuple):
    """What the step starts from."""

    regression: Regression
    coefficients: Float[Array, " size"]
    mean: Float[Array, " n"]
    straight_sd: Float[Array, ""]
    parameters: Float[Array, " parameters"]
    quantiles: Float[Array, "parameters scores"]
    delta: Float[Array, " spread"]
    curved_freedom: Float[Array, " smooths"]
    spread_freedom: Float[Array, " spread"]


def additive_pilot(layout: Layout, response: Response) -> Pilot:
    if on_host():
        layout = jax.tree.map(lambda leaf: widen(leaf) if leaf.dtype.kind == "f" else leaf, layout)
    weighting = response.weighting
    cells, limits = cut_into_cells(response, freedom=_left_for_cuts(layout, weighting.total))
    observed = Observed(limits, weighting.weight, layout.spread)
    mode = search.find_mode(layout, cells, observed)
    near = search.expand(layout, cells, observed, mode, at_mode=True)
    law = near.law._replace(root=search.widened_root(layout, cells, observed, mode, near))

    mean, delta = near.rows.times(near.coefficients[:, None])[:, 0], mode.shape[len(cells.used) :]
    noise = noise_sd(layout.spread @ delta)
    # Shrunken means vary less than the true ones, and F_Z must make up for it.
    variance = noise**2 + _penalized_variance(layout, near, weighting.weight)
    root = weighting.root / noise
    regression = Regression(
        rows=near.rows,
        precision=Precision.of(near.rows, root * root, layout.dense_prior),
        root=root,
        num_free=xp.asarray(1 + layout.num_straight, root.dtype),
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
        regression=regression,
        coefficients=near.coefficients,
        mean=mean,
        straight_sd=mode.straight_sd,
        parameters=mode.parameters,
        quantiles=_quantiles(layout, near, law.root, mode.parameters),
        delta=delta,
        curved_freedom=_curved_freedom(layout, near),
        spread_freedom=search.spread_freedom(layout, near, mode),
    )
    is_linear = not layout.blocks and not layout.spread_widths
    return Pilot(
        latent=(UnitScale if is_linear else LocationScale)(mean, xp.sqrt(variance)),
        ties=LocationScale(mean, noise),
        uncertainty=Uncertainty(jacobian, regression, law),
        state=estimates,
        reports={"pilot_passes": mode.passes, "pilot_converged": mode.change < 1},
    )


def _left_for_cuts(layout: Layout, n: Array) -> Array:
    """The degrees of freedom that the regression leaves, if it used half of the penalized ones."""
    free = n - 1 - layout.num_straight
    return xp.maximum(free - (layout.rows.size - 1 - layout.num_straight) / 2, free / 4)


def _penalized_variance(layout: Layout, near: Expansion, weight: Array) -> Float[Array, " n"]:
    """What the smooth terms and the groups add to the posterior variance of each row's mean."""
    size = 1 + layout.num_straight
    straight = near.rows.dense[:, :size]
    alone = gram(straight, weight * near.sites.precision) + xp.diag(layout.dense_prior[:size])
    whitened = straight @ linalg.inverse_root(alone)
    return xp.maximum(near.covariance.of_rows(near.rows) - (whitened * whitened).sum(axis=1), 0)


def _quantiles(layout: Layout, near: Expansion, root: Array, parameters: Array) -> Array:
    if not layout.blocks:
        return xp.zeros((0, len(SCORES)), parameters.dtype)
    variance = (root * root).sum(axis=1)
    pairs = zip(layout.blocks, near.slopes, strict=True)
    return xp.concatenate([block.quantiles(parameters, own, variance) for block, own in pairs])


def _curved_freedom(layout: Layout, near: Expansion) -> Float[Array, " smooths"]:
    slopes, none = iter(near.slopes), xp.zeros(1, near.coefficients.dtype)
    each = [next(slopes).freedom if width else none for width in layout.widths]
    return xp.concatenate([none[:0], *each])
