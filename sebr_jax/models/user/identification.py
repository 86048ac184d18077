"""Find parameters that only shift or stretch z, which g absorbs, so that they keep their priors."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.sparse.linalg import cg

from sebr_jax.core import checks
from sebr_jax.core.typing import Array, Bool, Float

_CONTRASTS = 3
"""This many random contrasts test whether a change is the same in all rows.
One that is not is very unlikely to be orthogonal to them all."""
_SAME = 1e-4
"""A change is the same in all rows if its contrasts are this small beside its mean."""
_UNMOVED = 0.02
"""A change that is smaller than this share of another is rounding, or the error of a quadrature."""
_UNEXPLAINED = 0.01
"""The other parameters can make a change if they leave less than this share of its length."""
_STEPS = 50
"""Conjugate gradients take at most this many steps; they need one for each distinct singular
value of the Jacobian."""
_WANDERING = 1.0
"""The level of z wanders if its posterior sd exceeds this, in units of the noise.
The mean of effects that are centred on zero has a smaller one."""
_LEAST_CORRELATION = 0.99


def free_parameters(
    law_of: Callable[[Array], tuple[Array, Array, Array]],
    theta: Float[Array, "draws p"],
    level: Float[Array, " draws"],
) -> dict[str, Bool[Array, " p"]]:
    """Which are an intercept and which a common scale, from each row's location, log scale and shape.

    `level` is the mean location in each draw, in units of the noise.
    """
    (loc, _, _), forward = jax.linearize(law_of, theta[-1])
    backward, zero = jax.linear_transpose(forward, theta[-1]), jnp.zeros_like(loc)
    contrasts = np.random.default_rng(0).normal(size=(_CONTRASTS, len(loc)))
    contrasts = (contrasts - contrasts.mean(axis=1, keepdims=True)) / len(loc) ** 0.5
    sums = np.vstack([np.full(len(loc), 1 / len(loc)), contrasts]).astype(loc.dtype)

    def sizes(part: int) -> Float[Array, "sums p"]:
        """How far each parameter moves the mean and the contrasts of one of the three."""
        cotangents = tuple(jnp.asarray(sums * (each == part)) for each in range(3))
        return jnp.abs(jax.vmap(backward)(cotangents)[0])

    def moves_all_alike(own: Array, others: Array) -> Array:
        return (own[1:].max(axis=0) < _SAME * own[0]) & (others.max(axis=0) < _UNMOVED * own[0])

    def can_make(change: Array, view: Callable[[Array], Array]) -> Array:
        """Whether the parameters can move the view of the locations by this, and nothing else."""

        def moved(step: Array) -> tuple[Array, ...]:
            by_loc, *others = forward(step)
            return view(by_loc), *others

        wanted = change, zero, zero
        step = cg(lambda step: backward(moved(step))[0], backward(wanted)[0], maxiter=_STEPS)[0]
        left = ((jnp.stack(moved(step)) - jnp.stack(wanted)) ** 2).sum()
        return left <= _UNEXPLAINED**2 * (change @ change)

    def centered(values: Array) -> Array:
        return values - values.mean()

    # The mean of a set of effects moves no row by itself, but its draws follow their level.
    spread = theta.std(axis=0) * level.std()
    follows = jnp.abs(centered(level) @ (theta - theta.mean(axis=0))) / len(level)
    wanders = (level.std() > _WANDERING) & can_make(zero + 1, lambda same: same)
    by_loc, by_scale, by_shape = map(sizes, range(3))
    intercept = moves_all_alike(by_loc, by_scale + by_shape)
    followers = wanders & ~intercept.any() & (follows > _LEAST_CORRELATION * spread)
    scale = moves_all_alike(by_scale, by_shape)
    return {
        "free_intercept": intercept | followers,
        "free_scale": scale & can_make(centered(loc), centered),
    }


def warn_of_free(reports: dict[str, Array], names: list[str]) -> None:
    advice = {
        "free_intercept": ("shifts z alike in every row", "an intercept", "Leave it out."),
        "free_scale": ("stretches the noise alike in every row", "a common scale", "Fix it at 1."),
    }
    for report, (effect, absorbed, fix) in advice.items():
        if len(found := np.flatnonzero(reports.get(report, False))):
            checks.warn(
                f"{names[found[0]]!r} {effect}, and g absorbs {absorbed}, so the data say nothing of it. "
                f"Predictions are valid, but it and whatever moves with it follow the prior. {fix}"
            )
