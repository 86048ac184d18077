"""Semiparametric Bayesian Gaussian process regression."""

from sebr_jax.core.options import Options
from sebr_jax.core.typing import Data, Seed
from sebr_jax.engine import driver
from sebr_jax.engine.protocol import Inputs
from sebr_jax.engine.registry import register
from sebr_jax.models.gp.model import ProcessModel, ProcessPosterior


@register(ProcessModel)
def sbgp(
    key: Seed,
    locs: Data,
    y: Data,
    X: Data = None,
    *,
    kernel: str = "matern",
    anisotropic: bool = False,
    uncertainty: str = "plugin",
    num_neighbors: int | None = None,
    weights: Data = None,
    num_draws: int = 1000,
    method: str = "refined",
    fixed_x: bool = False,
    fixed_g: bool = False,
    support: tuple[float, float] | None = None,
    y_type: str = "auto",
    batch_size: int | None = None,
    progress: bool = False,
) -> ProcessPosterior:
    """Fit g(y) = xᵀθ + f(locs) + N(0, 1), with f a Gaussian process. The draws are independent.

    Args:
        key: A JAX key of either kind, or an int.
        locs: Locations, (n,) or (n, d), in any units. They may repeat.
        y: The response, (n,).
        X: Columns of a linear mean, (n, p); without them the mean is constant.
        kernel: "matern" (smoothness estimated), "matern12", "matern32", "matern52" or
            "squared_exponential".
        anisotropic: Estimate one range per dimension.
        uncertainty: "plugin" holds f and the kernel at their estimates, "function" draws f with
            each g, and "full" draws the kernel's parameters too.
        num_neighbors: Use the Vecchia approximation with this many neighbours. By default it is
            used, with 30, above 1,000 rows.
        weights: 1 for each row to use and 0 for each to leave out, (n,).
        num_draws: Draws kept.
        method: "refined", or "paper" for the published algorithm.
        fixed_x: Give each x the weight 1/n in place of a bootstrap weight.
        fixed_g: Hold g at its point estimate.
        support: (lower, upper) of y, either of which may be infinite.
        y_type: The values that y can take: "continuous", "count", "levels", or "auto" to choose.
        batch_size: Draws computed at once. It changes the result by rounding only.
        progress: Show a progress bar.

    Returns:
        A `Posterior` that also has `hyperparameters`. With X, predict at `(locs_new, X_new)`.

    Examples:
        >>> import sebr_jax as sj
        >>> data = sj.simulate(0, n=60, p=3, design="box-cox", n_test=5)
        >>> fit = sj.sbgp(0, data.X, data.y, kernel="matern32", num_draws=100)
        >>> fit.mean(data.X_test).shape
        (5,)
    """
    inputs = Inputs({"locs": locs, "X": X}, y, weights=weights, support=support, y_type=y_type)
    options = Options(
        num_draws,
        method=method,
        fixed_x=fixed_x,
        fixed_g=fixed_g,
        batch_size=batch_size,
        progress=progress,
    )
    settings = {"kernel": kernel, "anisotropic": anisotropic, "num_neighbors": num_neighbors}
    return driver.run(sbgp, key, inputs, options, uncertainty=uncertainty, **settings)
