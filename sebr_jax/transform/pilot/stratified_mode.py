"""The mode of the stratified likelihood, and the curvature there.

The parameters are the slopes, and the *log steps* of exp(g) from each node to the next. Any values of
those keep g increasing. Under "gumbel_min" noise they are logs of hazards, and the likelihood is concave.
"""

from typing import NamedTuple

import jax
import numpy as np

from sebr_jax.core import flow, linalg, special
from sebr_jax.core.tracing import xp
from sebr_jax.core.typing import Array, Bool, Float
from sebr_jax.transform.numerics import newton
from sebr_jax.transform.numerics.normal import FAR
from sebr_jax.transform.pilot import stratified
from sebr_jax.transform.pilot.mode import MAX_EVALUATIONS, Mode, Prior, ascent, is_last_step
from sebr_jax.transform.pilot.stratified import Information, StratumRows

_DAMPING = 1e-6
"""This is added to each node's information, which would be zero in a gap, where the likelihood is flat."""
_LEAST_WIDTH = 1e-6
"""A starting step between nodes is at least this, since it must be positive and rounding may
give two one score."""
_MOST_VARIANCE = 2.0
"""The shift toward the posterior mean is an expansion in the variance of g, which is capped at this."""
_WITHHELD = 0, 1 / 256, 1 / 64, 1 / 16, 1 / 4, 1
"""Far from the mode, delayed entry may leave the information indefinite.
These shares of what it subtracts are then given back in turn, until the information can be factorized."""


def from_log_steps(steps: Float[Array, "strata size ..."], used: Array) -> Array:
    """g at the nodes."""
    used = used.reshape(*used.shape, *[1] * (steps.ndim - 2))
    return xp.logaddexp.accumulate(xp.where(used, steps, -FAR), axis=1)


class Curvature(NamedTuple):
    root: Float[Array, "strata size size"]
    """Upper triangles, whose products with their transposes are the covariances of the log steps given θ."""
    following: Float[Array, "strata size p"]
    """How the best log steps move with the slopes."""
    theta_root: Float[Array, "p p"]


class Likelihood(NamedTuple):
    """A point holds the log steps of one stratum after another, and then the slopes."""

    rows: StratumRows
    used: Bool[Array, "strata size"]
    pseudo_rows: Float[Array, "strata size"]

    def split(self, point: Array) -> tuple[Array, Array]:
        size = self.used.size
        return point[:size].reshape(*self.used.shape, *point.shape[1:]), point[size:]

    def at(self, points: Float[Array, "nodes+p m"]) -> Float[Array, " m"]:
        steps, theta = self.split(points)
        g = from_log_steps(steps, self.used).reshape(self.used.size, -1)
        return stratified.log_likelihoods(self.rows, g, theta)

    def jacobian(self, steps: Float[Array, "strata size"]) -> Float[Array, "strata size size"]:
        """Of g in the log steps."""
        reaches = np.tri(steps.shape[1], dtype=bool) & self.used[:, None] & self.used[..., None]
        g = from_log_steps(steps, self.used)
        return xp.exp(xp.where(reaches, steps[:, None] - g[..., None], -np.inf))

    def expansion(
        self, point: Array, prior: Prior, cautious: bool
    ) -> tuple[Array, Array, Curvature]:
        """The log posterior, its gradient and its curvature.

        With `cautious`, curvature is added where the gradient shrinks a log step, lest a step overshoot.
        """
        steps, theta = self.split(point)
        g, J = from_log_steps(steps, self.used), self.jacobian(steps)
        value, by_nodes, by_slopes, information, spared = stratified.sums(self.rows, g, theta)
        # These take the log steps to the width of g below each node, over that step's share of exp(g).
        widths = np.eye(g.shape[1], dtype=g.dtype) - xp.pad(J[:, :-1], ((0, 0), (1, 0), (0, 0)))
        share = xp.diagonal(J, axis1=1, axis2=2)
        extra, by_widths, stiffness = _barrier(g, self.pseudo_rows)
        by_steps = _turned(J, by_nodes) + _turned(widths, by_widths * share)
        stiffness = stiffness * share**2 + cautious * xp.maximum(-by_steps, 0) * (1 - share)
        added = widths.mT @ (widths * (stiffness * self.used)[..., None])
        added = added + xp.where(self.used, _DAMPING, 1).astype(g.dtype)[..., None] * np.eye(
            g.shape[1], dtype=g.dtype
        )
        precision = prior.local_precision(theta)

        def factored(of_g: Information) -> Curvature:
            root = linalg.inverse_roots(J.mT @ of_g.nodes @ J + added)
            whitened = root.mT @ J.mT @ of_g.cross
            flat = whitened.reshape(g.size, -1)
            of_slopes = of_g.slopes - flat.T @ flat + precision
            return Curvature(root, -root @ whitened, linalg.inverse_root(of_slopes))

        by_slopes = by_slopes - precision @ theta
        if prior.stated:
            by_slopes = by_slopes + prior.stated.pull(theta)
        gradient = xp.concatenate([by_steps.ravel(), by_slopes])
        value = value + extra + prior.log_density(theta)
        if spared is None:
            return value, gradient, factored(information)

        def attempt(state: tuple[Curvature, Array]) -> tuple[Curvature, Array]:
            taken = 1 - xp.asarray(_WITHHELD, g.dtype)[state[1]]
            return factored(jax.tree.map(lambda a, b: a - taken * b, information, spared)), state[
                1
            ] + 1

        def failed(state: tuple[Curvature, Array]) -> Array:
            return ~xp.isfinite(state[0].theta_root.sum()) & (state[1] < len(_WITHHELD))

        first = self.blank(point), xp.zeros((), np.int32)
        return value, gradient, flow.while_loop(failed, attempt, first)[0]

    def blank(self, point: Array) -> Curvature:
        (strata, size), p = self.used.shape, len(point) - self.used.size
        shapes = (strata, size, size), (strata, size, p), (p, p)
        return Curvature(*(xp.full(each, np.nan, point.dtype) for each in shapes))


def find_mode(
    likelihood: Likelihood, prior: Prior, score: Float[Array, "strata size"]
) -> tuple[Mode, Float[Array, "strata size size"]]:
    """The posterior mode, from no slopes and g at these scores; and the roots of the log steps there."""
    rows, size = likelihood.rows, score.size

    def expand(point: Array) -> newton.Expansion:
        value, gradient, curvature = likelihood.expansion(point, prior, cautious=True)
        (by_steps, by_slopes), (root, following, theta_root) = likelihood.split(gradient), curvature
        theta, whitened = point[size:], _turned(root, by_steps)
        profile = by_slopes + by_steps.ravel() @ following.reshape(size, -1)
        of_slopes, gain = ascent(theta_root, profile, prior.convexity(theta))
        of_steps = _turned(root.mT, whitened) + following @ of_slopes
        gain = gain + (whitened * whitened).sum()
        converged = is_last_step(rows.X, rows.weight, theta, of_slopes, gain)
        step = xp.concatenate([of_steps.ravel(), of_slopes])
        return newton.Expansion(value, step, converged, curvature, gradient)

    widths = xp.maximum(xp.diff(score, prepend=xp.full_like(score[:, :1], -FAR)), _LEAST_WIDTH)
    steps = xp.where(likelihood.used, score + xp.log(-xp.expm1(-widths)), 0)
    start = xp.pad(steps.ravel(), (0, rows.X.shape[1]))
    found = newton.maximize(expand, start, MAX_EVALUATIONS, likelihood.blank(start))
    root, following, theta_root = found.kept
    whole = xp.vstack([following.reshape(size, -1) @ theta_root, theta_root])
    return Mode(found.point[:size], found.point[size:], whole, *found[2:]), root


def toward_mean(
    likelihood: Likelihood, mode: Mode, root: Array, score: Array
) -> Float[Array, "strata size"]:
    """What to add to the log steps, so that gamma variates around them give g its posterior mean.

    Those lower g by half its variance v. The mean lies r·v/2 below the mode, where r is the slope of
    the log of a row's information. Under "gumbel_min" noise r is 1, and nothing is added.
    """
    J, noise = likelihood.jacobian(likelihood.split(mode.point)[0]), likelihood.rows.noise
    behind, ahead = (noise.interval(score + each, score + each) for each in (-1 / 2, 1 / 2))
    r = xp.log((ahead.by_a + ahead.by_b) / (behind.by_a + behind.by_b))
    rise = xp.minimum(((J @ root) ** 2).sum(axis=2), _MOST_VARIANCE) * (1 - r) / 2
    share, below = xp.diagonal(J, axis1=1, axis2=2), xp.pad(rise[:, :-1], ((0, 0), (1, 0)))
    return xp.clip(below + special.safe_ratio(rise - below, share), -_MOST_VARIANCE, _MOST_VARIANCE)


def _turned(matrices: Array, vectors: Float[Array, "strata size"]) -> Float[Array, "strata size"]:
    """Each stratum's matrix, transposed, times its vector."""
    return (matrices * vectors[..., None]).sum(axis=1)


def _barrier(g: Array, pseudo_rows: Array) -> tuple[Array, Array, Array]:
    """Σ pseudo_rows · log(a cell's share of g's range), with its gradient and information in the widths."""
    width, whole = xp.diff(g, prepend=g[:, :1]), g[:, -1:] - g[:, :1]
    per_width = special.safe_ratio(pseudo_rows, width)
    stretching = special.safe_ratio(pseudo_rows.sum(axis=1, keepdims=True), whole)
    return (
        (pseudo_rows * xp.log(xp.where(pseudo_rows > 0, width / whole, 1))).sum(),
        xp.where(width > 0, per_width - stretching, 0),
        special.safe_ratio(per_width, width),
    )
