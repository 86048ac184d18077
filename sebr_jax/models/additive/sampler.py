"""The semiparametric Bayesian additive model."""

from collections.abc import Sequence

from sebr_jax.core.options import Options
from sebr_jax.core.typing import Data, Seed
from sebr_jax.engine import driver
from sebr_jax.engine.registry import register
from sebr_jax.models.additive.model import AdditiveModel
from sebr_jax.models.additive.posterior import AdditivePosterior
from sebr_jax.models.additive.terms import Column, Group, Smooth
from sebr_jax.transform.response.observations import Inputs


@register(AdditiveModel)
def sbam(
    key: Seed,
    X: Data,
    y: Data,
    *,
    smooth: Sequence[Column | Smooth] = (),
    groups: Sequence[Column | Group] = (),
    spread: Sequence[Column | Smooth] = (),
    linear: Sequence[Column] | None = None,
    upper: Data = None,
    weights: Data = None,
    noise: str = "normal",
    prior: Data = None,
    num_draws: int = 1000,
    support: tuple[float, float] | None = None,
    y_type: str = "auto",
    batch_size: int | None = None,
    progress: bool = False,
) -> AdditivePosterior:
    """Fit g(y) = xᵀθ + Σ f_j(x_j) + Σ group effects + exp(vᵀδ)·noise. The draws are independent.

    A column is named by its number, or by its name if X is a data frame.

    Args:
        key: A JAX key of either kind, or an int.
        X: Every column that a term uses, (n, p). An intercept is always included.
        y: The response, (n,). Only its ranks affect the terms.
        smooth: Columns that get a penalized spline each, or `Smooth` terms.
        groups: Columns of integer codes whose levels get an intercept each, or `Group` terms.
            In new rows, a code that was not fitted draws a new effect.
        spread: Columns in which the log of the noise sd is linear, or `Smooth` terms.
        linear: Columns that get a slope. By default, all but those of `smooth` and `groups`.
        upper: For censored rows, (n,): row i lies above y[i] and at or below upper[i].
        weights: How many times each row counts, (n,). A row of weight 0 is absent.
        noise: "normal", "logistic", "gumbel_min" or "gumbel_max", as for `sblm`. An odds or hazard
            ratio is then that within a group.
        prior: For the slopes, as for `sblm`. A HalfCauchy, under the column of a group, is the prior of
            the sd of its effects.
        num_draws: Draws kept.
        support: (lower, upper) of y, either of which may be infinite.
        y_type: The values that y can take: "continuous", "count", "levels", or "auto" to choose.
        batch_size: Draws computed at once. It changes the result by rounding only.
        progress: Show a progress bar.

    Returns:
        A `Posterior` that also has `delta`, `group_sd`, `group_correlation`, `edf`, `curve`,
        `group_effects` and `group_codes`.

    Examples:
        >>> import sebr_jax as sj
        >>> import numpy as np
        >>> rng = np.random.default_rng(0)
        >>> X = np.column_stack([rng.normal(size=(200, 2)), rng.integers(10, size=200)])
        >>> y = np.exp(X[:, 0] + np.sin(2 * X[:, 1]) + X[:, 2] / 5 + rng.normal(size=200))
        >>> fit = sj.sbam(0, X, y, smooth=[1], groups=[2], num_draws=100)
        >>> fit.theta.shape, fit.group_effects().shape
        ((100, 1), (100, 10, 1))
    """
    inputs = Inputs({"X": X}, y, weights, support, y_type, upper)
    options = Options(num_draws, batch_size, progress)
    terms = {"smooth": smooth, "groups": groups, "spread": spread, "linear": linear}
    return driver.run(sbam, key, inputs, options, noise=noise, prior=prior, **terms)
