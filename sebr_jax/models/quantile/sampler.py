"""Semiparametric Bayesian quantile regression."""

from sebr_jax.core.options import Options
from sebr_jax.core.typing import Data, Seed
from sebr_jax.engine import driver
from sebr_jax.engine.registry import register
from sebr_jax.models.quantile.model import QuantileModel, QuantilePosterior, ResampledQuantileModel
from sebr_jax.transform.response.observations import Inputs


@register(ResampledQuantileModel, published=QuantileModel)
def sbqr(
    key: Seed,
    X: Data,
    y: Data,
    *,
    tau: float = 0.5,
    weights: Data = None,
    cluster: Data = None,
    num_draws: int = 1000,
    num_warmup: int = 100,
    num_chains: int = 4,
    method: str = "refined",
    approx: str = "laplace",
    fixed_x: bool = False,
    fixed_g: bool = False,
    psi: float | None = None,
    support: tuple[float, float] | None = None,
    y_type: str = "auto",
    batch_size: int | None = None,
    progress: bool = False,
) -> QuantilePosterior:
    """Fit g⁻¹(xᵀθ), the τ-th quantile of y, with g unknown and increasing.

    The refined method bootstraps the check loss, with the slopes shrunk toward those of the mean by
    as much as the data allow, and its draws are independent. The paper's is a Gibbs sampler under
    asymmetric Laplace noise.

    Args:
        key: A JAX key of either kind, or an int.
        X: Covariates, (n, p). An intercept is always included.
        y: The response, (n,).
        tau: The quantile, strictly between 0 and 1.
        weights: How many times each row counts, (n,). A row of weight 0 is absent.
        cluster: A label for each row, (n,). Rows that share one may depend on each other in any way.
        num_draws: Draws kept, over all chains.
        num_warmup: Steps dropped from the start of each of the paper's chains.
        num_chains: The paper's Gibbs chains, run side by side.
        method: "refined", or "paper" for the published algorithm.
        approx: The pilot: "laplace" or "prior".
        fixed_x: Give each x the weight 1/n in place of a bootstrap weight.
        fixed_g: Hold g at its point estimate.
        psi: The g-prior's scale. By default the refined method has none, and the paper's ψ is n.
        support: (lower, upper) of y, either of which may be infinite.
        y_type: The values that y can take: "continuous", "count", "levels", or "auto" to choose.
        batch_size: Draws computed at once. It changes rounding, which a chain can magnify into
            other draws of the same posterior.
        progress: Show a progress bar.

    Returns:
        A `Posterior` that also has `tau` and `tau_quantile`.

    Examples:
        >>> import sebr_jax as sj
        >>> data = sj.simulate(0, n=60, p=3, design="box-cox", n_test=5)
        >>> fit = sj.sbqr(0, data.X, data.y, tau=0.75)
        >>> fit.tau_quantile(data.X_test).shape
        (1000, 5)
    """
    inputs = Inputs({"X": X}, y, weights, support, y_type, cluster=cluster)
    options = Options(
        num_draws, batch_size, progress, method, fixed_x, fixed_g, approx, num_warmup, num_chains
    )
    return driver.run(sbqr, key, inputs, options, tau=tau, psi=psi)
