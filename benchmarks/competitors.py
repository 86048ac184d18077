"""Two of the paper's competitors that are not part of the library, as JAX functions.

The paper's supplement, which specifies the spline model, was not available. The basis, the prior
and the run length here are this project's choices.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import lax
from jax.scipy.special import gammaln, ndtri
from scipy.interpolate import BSpline

from sebr_jax.core.workarounds import one_at_a_time

_qr = one_at_a_time(lambda matrix: jnp.linalg.qr(matrix))
_solve = one_at_a_time(jnp.linalg.solve)
_I_SPLINES, _ADAPTATION_STEPS, _TARGET_ACCEPTANCE = 12, 10_000, 0.3
_MOST_BACKTRACKS = 40
"""These shorten a step to a ten-thousandth, at Optax's factor of 0.8."""
_BERNSTEIN_TERMS = 9
_GRID = np.linspace(0, 1, 257)


def _i_splines() -> tuple[np.ndarray, np.ndarray]:
    """Increasing quadratic splines on [0, 1] and their slopes, on a grid."""
    knots = np.r_[0, 0, np.linspace(0, 1, _I_SPLINES), 1, 1]
    spline = BSpline(knots, np.tril(np.ones((_I_SPLINES + 1, _I_SPLINES + 1)))[:, 1:], 2)
    return spline(_GRID), np.maximum(spline.derivative()(_GRID), 0)


class Draws(NamedTuple):
    theta: jax.Array
    predictions: jax.Array


def spline_transformation(key, X, y, X_new, num_draws: int = 1000) -> Draws:
    """g = Σ γ_k I_k(y) with γ on the simplex, by robust adaptive Metropolis (Vihola, 2012).

    Each step moves log γ given (θ, σ), then draws (θ, σ) given g under the g-prior.
    """
    (n, p), place = X.shape, (y - y.min()) / (y.max() - y.min())
    tables = _i_splines()
    basis, slope = (jax.vmap(jnp.interp, (None, None, 1), 1)(place, _GRID, t) for t in tables)
    Q, R = _qr(X - X.mean(axis=0))
    shrink, total = n / (n + 1), _ADAPTATION_STEPS + num_draws
    keys = jax.random.split(key, 5)

    def regress(log_gamma, chi_square, normals):
        z = basis @ jax.nn.softmax(log_gamma)
        moments = Q.T @ (z - z.mean())
        sigma = jnp.sqrt((n * z.var() - shrink * moments @ moments) / chi_square)
        beta = shrink * moments + sigma * shrink**0.5 * normals[1:]
        return z.mean() + sigma * normals[0] / n**0.5, beta, sigma

    def log_density(log_gamma, intercept, beta, sigma):
        gamma = jax.nn.softmax(log_gamma)
        residual = (basis @ gamma - intercept - Q @ beta) / sigma
        return jnp.sum(jnp.log(slope @ gamma) - residual**2 / 2) - jnp.sum((log_gamma / 2) ** 2) / 2

    def step(state, randoms):
        (log_gamma, root, regression), (time, move, u, *for_regression) = state, randoms
        proposal = log_gamma + root @ move
        ratio = jnp.exp(
            jnp.minimum(log_density(proposal, *regression) - log_density(log_gamma, *regression), 0)
        )
        log_gamma = jnp.where(u < ratio, proposal, log_gamma)
        rate = jnp.minimum(1, _I_SPLINES * (time + 1.0) ** -0.75) * (time < _ADAPTATION_STEPS)
        # S(I + c·uuᵀ)Sᵀ has the square root S(I + (√(1 + c) − 1)·uuᵀ) for a unit vector u.
        gain = jnp.sqrt(1 + rate * (ratio - _TARGET_ACCEPTANCE)) - 1
        root = root + gain * jnp.outer(root @ move, move) / (move @ move)
        regression = regress(log_gamma, *for_regression)
        return (log_gamma, root, regression), (log_gamma, regression)

    randoms = (
        jnp.arange(total),
        jax.random.normal(keys[0], (total, _I_SPLINES)),
        jax.random.uniform(keys[1], (total,)),
        jax.random.chisquare(keys[2], n - 1, (total,)),
        jax.random.normal(keys[3], (total, p + 1)),
    )
    start = jnp.zeros(_I_SPLINES)
    state = start, 0.1 * jnp.eye(_I_SPLINES), regress(start, n - 1.0, jnp.zeros(p + 1))
    log_gamma, (intercept, beta, sigma) = jax.tree.map(
        lambda leaf: leaf[_ADAPTATION_STEPS:], lax.scan(step, state, randoms)[1]
    )
    theta = _solve(R, beta.T).T
    z = intercept[:, None] + theta @ (X_new - X.mean(axis=0)).T
    z = z + sigma[:, None] * jax.random.normal(keys[4], z.shape)
    values = y.min() + (y.max() - y.min()) * _GRID
    predictions = jax.vmap(jnp.interp, (0, 0, None))(
        z, jax.nn.softmax(log_gamma) @ tables[0].T, values
    )
    return Draws(theta / sigma[:, None], predictions)


def _bernstein(t, degree: int):
    k = jnp.arange(degree + 1)
    choose = jnp.exp(gammaln(degree + 1.0) - gammaln(k + 1.0) - gammaln(degree - k + 1.0))
    return choose * t[:, None] ** k * (1 - t[:, None]) ** (degree - k)


def conditional_transformation(X, y, X_new, level: float = 0.9):
    """P(Y ≤ t | x) = Φ(h(t) − xᵀθ) with h an increasing Bernstein polynomial, by maximum likelihood.

    Returns θ and the central predictive intervals, which stop at the range of y.
    """
    place, degree = (y - y.min()) / (y.max() - y.min()), _BERNSTEIN_TERMS - 1
    basis, slope = _bernstein(place, degree), degree * _bernstein(place, degree - 1)
    Q, R = _qr(X - X.mean(axis=0))

    def unpack(free):
        steps = jax.nn.softplus(free[1:_BERNSTEIN_TERMS])
        return (
            free[0] + jnp.append(0, jnp.cumsum(steps)),
            steps,
            len(y) ** 0.5 * free[_BERNSTEIN_TERMS:],
        )

    def loss(free):
        heights, steps, beta = unpack(free)
        return jnp.mean((basis @ heights - Q @ beta) ** 2 / 2 - jnp.log(slope @ steps))

    # Optax's default line search can loop forever once it reaches the limit of float32.
    search = optax.scale_by_backtracking_linesearch(_MOST_BACKTRACKS, store_grad=True)
    optimizer = optax.lbfgs(linesearch=search)

    def step(_, carry):
        free, state = carry
        value, gradient = optax.value_and_grad_from_state(loss)(free, state=state)
        update, state = optimizer.update(
            gradient, state, free, value=value, grad=gradient, value_fn=loss
        )
        return free + update, state

    start = jnp.zeros(_BERNSTEIN_TERMS + X.shape[1])
    heights, _, beta = unpack(lax.fori_loop(0, 100, step, (start, optimizer.init(start)))[0])
    theta = _solve(R, beta)
    z = (X_new - X.mean(axis=0)) @ theta + ndtri(jnp.array([[1 - level], [1 + level]]) / 2)
    grid = jnp.asarray(_GRID)
    return theta, jnp.interp(
        z, _bernstein(grid, degree) @ heights, y.min() + (y.max() - y.min()) * grid
    )
