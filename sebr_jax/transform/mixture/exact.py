"""The exact CDF and quantiles of weighted normal mixtures."""

import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtri

from sebr_jax.core import checks
from sebr_jax.core.batching import default_batch, map_rows
from sebr_jax.core.derivatives import implicit, with_slope_of
from sebr_jax.core.special import standard_score
from sebr_jax.core.tracing import compiled, is_traced
from sebr_jax.core.typing import Array, Data, Float
from sebr_jax.transform.numerics import normal
from sebr_jax.transform.numerics.search import bisect

_SUM_TOLERANCE = 1e-3
"""A row of weights must sum to within this of 1: room for rounding, but not for unnormalized weights."""
_EXTRA_HALVINGS = 17
"""Bisection takes this many steps more than the precision has bits,
for a bracket up to 1e5 times as wide as the root is large."""


def mixture_cdf(t: Data, weights: Data, loc: Data, scale: Data) -> Float[Array, "draws m"]:
    """`F(t) = Σᵢ weights[s, i] · Φ((t − loc[i]) / scale[i])`, for each draw s.

    Args:
        t: Points, (m,) or (draws, m).
        weights: Of the components, (draws, n), with rows that sum to one.
        loc: Their means, (n,).
        scale: Their sds, (n,).

    Returns:
        An array (draws, m).
    """
    return _cdf(*_checked(t, "t", weights, loc, scale))


def mixture_quantile(u: Data, weights: Data, loc: Data, scale: Data) -> Float[Array, "draws m"]:
    """The inverse of `mixture_cdf` at probabilities `u`, by bisection on the exact mixture.

    Args:
        u: Probabilities, (m,) or (draws, m).
        weights: Of the components, (draws, n), with rows that sum to one.
        loc: Their means, (n,).
        scale: Their sds, (n,).

    Returns:
        An array (draws, m).
    """
    u, *mixture = _checked(u, "u", weights, loc, scale)
    checks.require((u >= 0) & (u <= 1), u, "u", "Probabilities must lie in [0, 1].")
    return _quantile(u, *mixture)


def _checked(points: Data, name: str, weights: Data, loc: Data, scale: Data) -> list[Array]:
    points, weights = checks.as_numbers(points, name), checks.as_numbers(weights, "weights")
    loc, scale = checks.as_vector(loc, "loc"), checks.as_vector(scale, "scale")
    if weights.ndim != 2 or weights.shape[1] != len(loc) or len(scale) not in (1, len(loc)):
        raise ValueError(
            "weights must have shape (draws, n), and loc and scale (n,), but they have "
            f"{weights.shape}, {loc.shape} and {scale.shape}."
        )
    if points.ndim not in (1, 2) or (points.ndim == 2 and len(points) not in (1, len(weights))):
        raise ValueError(f"{name} must have shape (m,) or ({len(weights)}, m), not {points.shape}.")
    checks.require(points == points, points, name, "It must be a number.")
    checks.require_finite(loc, "loc")
    checks.require((scale > 0) & (scale < np.inf), scale, "scale", "Scales must be positive.")
    checks.require(weights >= 0, weights, "weights", "Weights cannot be negative.")
    if not is_traced(weights):
        total = weights.sum(axis=1)
        normalized = abs(total - 1) < _SUM_TOLERANCE
        checks.require(normalized, total, "The sum of weights", "Normalize each row.")
    dtype = checks.working_dtype(points, weights, loc, scale)
    return [array.astype(dtype) for array in (points, weights, loc, scale)]


def _tail(t: Array, upper: Array, weights: Array, loc: Array, scale: Array) -> Array:
    components = normal.tail(standard_score(t[..., None], loc, scale), upper[..., None])
    return (components * weights[:, None, :]).sum(axis=-1)


@compiled
def _cdf(t: Array, weights: Array, loc: Array, scale: Array) -> Array:
    def evaluate(t: Array, weights: Array) -> Array:
        return _tail(t, jnp.zeros(t.shape, bool), weights, loc, scale)

    if t.ndim == 1:
        mass = weights @ normal.cdf(standard_score(t, loc[:, None], scale[:, None]))
    else:
        t = jnp.broadcast_to(t, (len(weights), t.shape[-1]))
        mass = map_rows(evaluate, (t, weights), default_batch(t.shape[1] * len(loc)))
    return with_slope_of(jnp.minimum(mass, 1), mass)


def _excess(t: Array, u: Array, weights: Array, loc: Array, scale: Array) -> Array:
    """F(t) − u, from the tail that is smaller."""
    upper = u > 0.5
    mass = _tail(t, upper, weights, loc, scale)
    return jnp.where(upper, (1 - u) - mass, mass - u)


def _bisection(u: Array, weights: Array, loc: Array, scale: Array) -> Array:
    # The mixture's quantile lies between the least and the greatest of its components'.
    own = loc + scale * ndtri(u)[..., None]
    steps = jnp.finfo(u.dtype).nmant + _EXTRA_HALVINGS
    return bisect(lambda t: _excess(t, u, weights, loc, scale) < 0, own.min(-1), own.max(-1), steps)


_roots = implicit(_bisection, _excess)


@compiled
def _quantile(u: Array, weights: Array, loc: Array, scale: Array) -> Array:
    u = jnp.broadcast_to(u, (len(weights), u.shape[-1]))
    batch_size = default_batch(u.shape[1] * len(loc))
    return map_rows(lambda u, weights: _roots(u, weights, loc, scale), (u, weights), batch_size)
