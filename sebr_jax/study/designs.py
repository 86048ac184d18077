"""The simulation designs of Section 3 of Kowal and Wu (2024)."""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from sebr_jax.baselines.power import box_cox, box_cox_inverse
from sebr_jax.core import checks, randomness
from sebr_jax.core.devices import require_memory
from sebr_jax.core.records import record, static
from sebr_jax.core.tracing import compiled
from sebr_jax.core.typing import Array, Data, Float, Key, Seed

DESIGNS = ("beta", "step", "box-cox", "heteroskedastic")
_CORRELATION = 0.75
_STEP_POINTS = np.linspace(-3, 3, 10)


@functools.cache
def _beta_table() -> tuple[np.ndarray, np.ndarray]:
    """Normal scores, and the log odds of Beta(0.1, 0.5) at them: a curve that is easy to follow."""
    from scipy.special import betaincinv, ndtr

    t = np.linspace(-8, 8, 4001)
    return t, np.log(betaincinv(0.1, 0.5, ndtr(t))) - np.log(betaincinv(0.5, 0.1, ndtr(-t)))


@record
class _Link:
    """y = h((z − center) / scale)."""

    center: Float[Array, ""]
    scale: Float[Array, ""]
    steps: Float[Array, " 10"]
    power: Float[Array, ""]
    design: str = static()

    def to_y(self, z: Array) -> Array:
        t = (z - self.center) / self.scale
        if self.design == "beta":
            log_odds = jnp.interp(t, *(each.astype(t.dtype) for each in _beta_table()))
            return jnp.maximum(jax.nn.sigmoid(log_odds), jnp.finfo(t.dtype).tiny)
        if self.design == "step":
            return jnp.interp(t, _STEP_POINTS.astype(t.dtype), self.steps)
        return box_cox_inverse(t, self.power) if self.design == "box-cox" else t

    def to_z(self, y: Array) -> Array:
        if self.design == "beta":
            y = jnp.interp(
                jax.scipy.special.logit(y), *(each.astype(y.dtype) for each in _beta_table()[::-1])
            )
        elif self.design == "step":
            y = jnp.interp(y, self.steps, _STEP_POINTS.astype(y.dtype))
        elif self.design == "box-cox":
            y = box_cox(y, self.power)
        return self.center + self.scale * y


@record
class SimulatedData:
    """Training and test rows, with the true slopes and transformation."""

    X: Float[Array, "n p"]
    """The training covariates."""
    y: Float[Array, " n"]
    """The training response."""
    X_test: Float[Array, "n_test p"]
    """The test covariates."""
    y_test: Float[Array, " n_test"]
    """The test response."""
    theta: Float[Array, " p"]
    """The true slopes, on the latent scale."""
    _link: _Link

    def g(self, t: Data) -> Array:
        """The true transformation, on the scale of `theta`.

        Args:
            t: Values of y.

        Returns:
            An array of t's shape.
        """
        return self._link.to_z(jnp.asarray(checks.as_numbers(t, "t"), self.y.dtype))

    def g_inv(self, z: Data) -> Array:
        """The inverse of the true transformation.

        Args:
            z: Latent values.

        Returns:
            An array of z's shape.
        """
        return self._link.to_y(jnp.asarray(checks.as_numbers(z, "z"), self.y.dtype))


def simulate(
    key: Seed,
    n: int,
    p: int,
    design: str = "beta",
    n_test: int = 1000,
    *,
    signal_fraction: float = 0.5,
    power: float = 0.5,
    heteroskedastic: bool = False,
) -> SimulatedData:
    """Training and test data from a transformed linear model.

    The columns are standard normal with correlation 0.75^|j − k|, and then shuffled. The latent
    z = xᵀθ + N(0, 1) is centred and scaled by the training rows, and mapped to y.

    Args:
        key: A JAX key of either kind, or an int.
        n: Training rows.
        p: Columns.
        design: "beta" (a Beta(0.1, 0.5) margin), "step" (a random increasing broken line, level
            beyond ±3), "box-cox", or "heteroskedastic" (z = xᵀθ·(1 + N(0, 1)), and no map).
        n_test: Test rows.
        signal_fraction: The leading ⌈fraction · p⌉ entries of θ are 1, and the others 0.
        power: The λ of the "box-cox" design.
        heteroskedastic: Use that design's errors with any map.

    Returns:
        `X`, (n, p), `y`, `X_test` and `y_test`, with the true `theta`, `g` and `g_inv`.
    """
    key, dtype = randomness.as_key(key), checks.working_dtype()
    n, p = checks.as_count(n, "n", 2), checks.as_count(p, "p")
    n_test = checks.as_count(n_test, "n_test", 0)
    require_memory(
        3 * (n + n_test) * p, dtype, f"{n + n_test:,} rows of {p:,} columns", "Lower n or p."
    )
    if not isinstance(signal_fraction, int | float) or not 0 <= signal_fraction <= 1:
        raise ValueError(f"signal_fraction must be a number in [0, 1], not {signal_fraction!r}.")
    # Rounded first, or a product just above a whole number would give one signal more.
    theta = (np.arange(p) < math.ceil(round(signal_fraction * p, 9))).astype(dtype)
    return _simulate(
        key,
        theta,
        checks.as_scalar(power, "power", dtype, lower=checks.JUST_BELOW_ZERO),
        design=checks.as_choice(design, "design", DESIGNS),
        n=n,
        n_test=n_test,
        heteroskedastic=checks.as_flag(heteroskedastic, "heteroskedastic")
        or design == "heteroskedastic",
    )


@compiled
def _simulate(
    key: Key, theta: Any, power: Array, *, design: str, n: int, n_test: int, heteroskedastic: bool
) -> SimulatedData:
    p, dtype = len(theta), theta.dtype
    layout_key, row_key = randomness.stream(key, "layout"), randomness.stream(key, "rows")
    u = randomness.uniform(layout_key, (p + len(_STEP_POINTS),), dtype)
    lags = np.abs(np.subtract.outer(np.arange(p), np.arange(p)))
    root = jnp.asarray(np.linalg.cholesky(_CORRELATION**lags), dtype)[jnp.argsort(u[:p])]
    normals = randomness.normal(row_key, (n + n_test, p + 1), dtype)
    X, noise = normals[:, :p] @ root.T, normals[:, p]
    z = X @ theta * (1 + noise) if heteroskedastic else X @ theta + noise
    link = _Link(z[:n].mean(), z[:n].std(ddof=1), jnp.cumsum(-jnp.log(u[p:])), power, design)
    y = link.to_y(z)
    return SimulatedData(X[:n], y[:n], X[n:], y[n:], theta, link)
