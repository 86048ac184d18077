"""The paper's linear sampler from the public functions. (P1) to (P7) are in docs/method.md."""

import numpy as np
from scipy.special import ndtri

import sebr_jax as sj


def sample(seed, X, y, num_draws=1000):
    """Draws of θ, (draws, p), and of g at each y, (draws, n), for centred X."""
    n, p = X.shape
    Q, R = np.linalg.qr(X - X.mean(axis=0))
    shrink = n / (n + 1)  # ψ / (1 + ψ), for the g-prior with ψ = n
    at_or_below = (y[:, None] <= y).astype(float)

    # (P1) The pilot: two passes of least squares give the law of each z.
    equal, levels = np.full((1, n), 1 / n), at_or_below.sum(axis=0) / (n + 1)
    scale = np.sqrt(1 + shrink * (Q**2).sum(axis=1))
    loc = shrink * Q @ (ndtri(levels) @ Q)
    loc = shrink * Q @ (np.asarray(sj.mixture_quantile(levels, equal, loc, scale))[0] @ Q)

    # (P2) Dirichlet weights, (P3) F_Y, and (P4, P5) g = F_Z⁻¹ ∘ F_Y by vectorized bisection.
    y_weights, x_weights = np.split(np.asarray(sj.dirichlet_weights(seed, 2 * num_draws, n)), 2)
    levels = n / (n + 1) * y_weights @ at_or_below
    z = np.asarray(sj.mixture_quantile(levels, x_weights, loc, scale))
    assert np.allclose(sj.mixture_cdf(z, x_weights, loc, scale), levels, atol=1e-4)

    # (P6) The conjugate regression on z = g(y).
    rng, mean, estimate = np.random.default_rng(seed), z.mean(axis=1, keepdims=True), z @ Q
    squares = ((z - mean) ** 2).sum(axis=1) - shrink * (estimate**2).sum(axis=1)
    sigma = np.sqrt((0.001 + squares / 2) / rng.gamma(0.001 + (n - 1) / 2, size=num_draws))[:, None]
    beta = shrink * estimate + sigma * np.sqrt(shrink) * rng.normal(size=(num_draws, p))
    intercept = mean + sigma * rng.normal(size=(num_draws, 1)) / np.sqrt(n)

    # (P7) The identified scale.
    return np.linalg.solve(R, (beta / sigma).T).T, (z - intercept) / sigma


if __name__ == "__main__":
    data = sj.simulate(0, n=60, p=3, design="box-cox")
    X, y = np.asarray(data.X), np.asarray(data.y)
    print("By hand:", sample(0, X, y)[0].mean(axis=0).round(2))
    print("sblm:   ", np.asarray(sj.sblm(0, X, y, method="paper").theta).mean(axis=0).round(2))
