"""Compare both modes of differentiation with central differences, along one random direction."""

import functools

import jax
import numpy as np

_STEP = 1e-7
"""In float64, rounding then costs 1e-9, and a step seldom spans a kink."""


def _like(tree, rng):
    return jax.tree.map(lambda leaf: rng.normal(size=leaf.shape).astype(leaf.dtype), tree)


@functools.partial(jax.jit, static_argnums=0)
def _both_modes(function, fixed, point, direction, weights):
    of_point = functools.partial(function, *fixed)
    values, tangents = jax.jvp(of_point, (point,), (direction,))
    return values, tangents, jax.vjp(of_point, point)[1](weights)[0]


def _inner(first, second):
    pairs = zip(jax.tree.leaves(first), jax.tree.leaves(second), strict=True)
    return sum(np.sum(np.asarray(a) * b) for a, b in pairs)


def assert_derivatives(function, point, *fixed, rtol=1e-4):
    """For function(*fixed, point), which gives a dict of arrays. An infinite value has slope 0.

    Returns the differences, so that the caller can check which of them vanish.
    """
    rng = np.random.default_rng(0)
    point = jax.tree.map(lambda leaf: np.asarray(leaf, float), point)
    direction = _like(point, rng)
    weights = _like(jax.eval_shape(function, *fixed, point), rng)

    def at(step, weights=weights):
        moved = jax.tree.map(lambda leaf, along: leaf + step * along, point, direction)
        return jax.tree.map(np.asarray, _both_modes(function, fixed, moved, direction, weights))

    (values, tangents, _), after, before = at(0), at(_STEP)[0], at(-_STEP)[0]
    slopes = {}
    for name, value in values.items():
        assert not np.isnan(value).any(), name
        with np.errstate(invalid="ignore"):
            slopes[name] = np.where(np.isinf(value), 0, (after[name] - before[name]) / (2 * _STEP))
        np.testing.assert_allclose(tangents[name], slopes[name], rtol, rtol, err_msg=f"jvp, {name}")
        gradient = at(0, {other: each * (other == name) for other, each in weights.items()})[2]
        terms = weights[name] * slopes[name]
        error = abs(_inner(gradient, direction) - terms.sum())
        assert error <= rtol * (1 + np.linalg.norm(terms)), f"grad, {name}"
    return slopes
