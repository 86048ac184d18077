"""Semiparametric Bayesian spline regression."""

from sebr_jax.core.options import Options
from sebr_jax.core.typing import Data, Seed
from sebr_jax.engine import driver
from sebr_jax.engine.registry import register
from sebr_jax.models.spline.model import SplineModel, SplinePosterior
from sebr_jax.transform.response.observations import Inputs


@register(SplineModel)
def sbsm(
    key: Seed,
    x: Data,
    y: Data,
    *,
    num_basis: int = 20,
    upper: Data = None,
    weights: Data = None,
    num_draws: int = 1000,
    num_warmup: int = 100,
    num_chains: int = 4,
    method: str = "refined",
    fixed_x: bool = False,
    fixed_g: bool = False,
    psi: float | None = None,
    support: tuple[float, float] | None = None,
    y_type: str = "auto",
    batch_size: int | None = None,
    progress: bool = False,
) -> SplinePosterior:
    """Fit g(y) = f(x) + N(0, 1), with f a penalized cubic spline that is straight beyond the data.

    Args:
        key: A JAX key of either kind, or an int.
        x: One covariate, (n,).
        y: The response, (n,).
        num_basis: B-splines, on knots at quantiles of x.
        upper: For censored rows, (n,): row i lies between `y[i]` and `upper[i]`. Equal values are
            exact, and either end may be infinite.
        weights: How many times each row counts, (n,). A row of weight 0 is absent.
        num_draws: Draws kept, over all chains.
        num_warmup: Steps dropped from the start of each chain.
        num_chains: Gibbs chains, run side by side.
        method: "refined", or "paper" for the published algorithm.
        fixed_x: Give each x the weight 1/n in place of a bootstrap weight.
        fixed_g: Hold g at its point estimate.
        psi: Fix the prior variance of the curved coefficients. By default it is sampled.
        support: (lower, upper) of y, either of which may be infinite.
        y_type: The values that y can take: "continuous", "count", "levels", or "auto" to choose.
        batch_size: Draws computed at once. It changes rounding, which a chain can magnify into
            other draws of the same posterior.
        progress: Show a progress bar.

    Returns:
        A `Posterior` that also has `psi`. Its `theta`, (draws, 1), is the curve's linear trend.

    Examples:
        >>> import sebr_jax as sj
        >>> data = sj.simulate(0, n=60, p=3, design="box-cox", n_test=5)
        >>> fit = sj.sbsm(0, data.X[:, 0], data.y)
        >>> fit.quantile([-1.0, 0.0, 1.0], 0.5).shape
        (1, 3)
    """
    inputs = Inputs({"x": x}, y, weights, support, y_type, upper)
    options = Options(
        num_draws,
        batch_size,
        progress,
        method,
        fixed_x,
        fixed_g,
        num_warmup=num_warmup,
        num_chains=num_chains,
    )
    return driver.run(sbsm, key, inputs, options, num_basis=num_basis, psi=psi)
