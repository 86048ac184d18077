"""The normal posterior of a regression with independent normal priors, for any n and p."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax

from sebr_jax.core import checks, linalg, randomness
from sebr_jax.core.devices import require_memory
from sebr_jax.core.tracing import compiled
from sebr_jax.core.typing import Array, Data, Float, Key, Seed

Solve = Callable[[Array], tuple[Array, Array]]


def ridge_gram(design: Float[Array, "n p"], variance: Float[Array, " p"]) -> Array:
    """The smaller of XDXᵀ and D^½XᵀXD^½, for D = diag(variance). So p > n costs O(n²p)."""
    (n, p), sd = design.shape, jnp.sqrt(variance)
    scaled = design * sd
    return scaled @ scaled.T if p > n else (design.T @ design) * jnp.outer(sd, sd)


def ridge_root(gram: Array) -> Array:
    return linalg.cholesky(gram + jnp.eye(len(gram), dtype=gram.dtype))


def ridge_solver(
    design: Float[Array, "n p"], variance: Float[Array, " p"], known_root: Array | None = None
) -> Solve:
    """z ↦ the mean (XᵀX + D⁻¹)⁻¹Xᵀz and the penalized sum of squares zᵀ(I + XDXᵀ)⁻¹z."""
    root = ridge_root(ridge_gram(design, variance)) if known_root is None else known_root
    return _solver(design, variance, functools.partial(linalg.solve_with_root, root))


def _solver(design: Array, variance: Array, inverse: Callable[[Array], Array]) -> Solve:
    """`ridge_solver`, given the product with (I + `ridge_gram`)⁻¹."""
    (n, p), sd = design.shape, jnp.sqrt(variance)

    def solve(z: Array) -> tuple[Array, Array]:
        if p > n:
            dual = inverse(z)
            return variance * (dual @ design), z @ dual
        unit = inverse(sd * (z @ design))
        return sd * unit, jnp.sum((z - design @ (sd * unit)) ** 2) + unit @ unit

    return solve


def ridge_noise(
    design: Array, variance: Array, solve: Solve, normals: Float[Array, " n+p"]
) -> Array:
    """A draw from N(0, (XᵀX + D⁻¹)⁻¹), as Bhattacharya, Chakraborty and Mallick (2016) make it.

    Simulate coefficients and data from the prior; the posterior mean's error has this law.
    """
    from_prior = jnp.sqrt(variance) * normals[len(design) :]
    return from_prior - solve(design @ from_prior + normals[: len(design)])[0]


def sample_ridge(
    key: Seed, X: Data, z: Data, prior_variance: Data, *, num_draws: int = 1000
) -> Float[Array, "draws p"]:
    """Draws of θ given z ~ N(Xθ, I) and θ ~ N(0, diag(prior_variance)), in O(n²p) when p > n.

    Args:
        key: A JAX key of either kind, or an int.
        X: The design, (n, p). No intercept is added.
        z: The response, (n,), whose noise has variance 1.
        prior_variance: Of each coefficient, (p,).
        num_draws: Draws kept.

    Returns:
        An array (draws, p).
    """
    names = checks.column_names(X)
    X, z = checks.as_regression_data(X, z)
    variance = checks.as_vector(prior_variance, "prior_variance")
    checks.require_finite(X, "X", names)
    checks.require_finite(z, "z")
    valid = (variance > 0) & (variance < jnp.inf)
    checks.require(valid, variance, "prior_variance", "It must be positive and finite.")
    if len(variance) not in (1, X.shape[1]):
        raise ValueError(f"prior_variance has {len(variance)} values for {X.shape[1]} columns.")
    dtype, num_draws = checks.working_dtype(X, z), checks.as_count(num_draws, "num_draws")
    task = f"{num_draws:,} draws on {X.shape[0]:,} rows and {X.shape[1]:,} columns"
    require_memory(3 * num_draws * sum(X.shape), dtype, task, "Lower num_draws.")
    arrays = (each.astype(dtype) for each in (X, z, variance))
    return _sample(randomness.as_key(key), *arrays, num_draws=num_draws)


@compiled
def _sample(key: Key, X: Array, z: Array, variance: Array, *, num_draws: int) -> Array:
    gram = ridge_gram(X, variance)
    root = ridge_root(lax.stop_gradient(gram))

    def inverse(right: Array) -> Array:
        # The derivative comes from the equations, since the factorization has no reverse mode.
        return lax.custom_linear_solve(
            lambda x: x + gram @ x,
            right,
            lambda _, right: linalg.solve_with_root(root, right),
            symmetric=True,
        )

    solve = _solver(X, variance, inverse)
    normals = randomness.normal(key, (num_draws, sum(X.shape)), X.dtype)
    return solve(z)[0] + jax.vmap(lambda each: ridge_noise(X, variance, solve, each))(normals)
