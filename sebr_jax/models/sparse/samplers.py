"""The semiparametric linear model with shrinkage or selection of its columns."""

from sebr_jax.core.options import Options
from sebr_jax.core.typing import Data, Seed
from sebr_jax.engine import driver
from sebr_jax.engine.protocol import Inputs
from sebr_jax.engine.registry import register
from sebr_jax.models.sparse.inclusion import SelectionPosterior
from sebr_jax.models.sparse.models import (
    HorseshoeModel,
    SpikeSlabModel,
    SubsetsModel,
    SubsetsPosterior,
)
from sebr_jax.posterior.fit import Posterior


@register(HorseshoeModel)
def sblm_hs(
    key: Seed,
    X: Data,
    y: Data,
    *,
    num_screened: int | None = None,
    upper: Data = None,
    weights: Data = None,
    num_draws: int = 1000,
    num_warmup: int = 500,
    num_chains: int = 4,
    method: str = "refined",
    approx: str = "laplace",
    fixed_x: bool = False,
    fixed_g: bool = False,
    support: tuple[float, float] | None = None,
    y_type: str = "auto",
    batch_size: int | None = None,
    progress: bool = False,
) -> Posterior:
    """Fit g(y) = xᵀθ + N(0, 1) with a horseshoe prior on the standardized slopes; p may exceed n.

    Args:
        key: A JAX key of either kind, or an int.
        X: Covariates, (n, p). An intercept is always included.
        y: The response, (n,).
        num_screened: Columns in the pilot, chosen by Spearman correlation; min(p, n / log n)
            by default. The posterior itself uses all columns.
        upper: For censored rows, (n,): row i lies between `y[i]` and `upper[i]`. Equal values are
            exact, and either end may be infinite.
        weights: How many times each row counts, (n,). A row of weight 0 is absent.
        num_draws: Draws kept, over all chains.
        num_warmup: Steps dropped from the start of each chain.
        num_chains: Gibbs chains, run side by side.
        method: "refined", or "paper" for the published algorithm.
        approx: The pilot posterior: "laplace", "prior" or "rank".
        fixed_x: Give each x the weight 1/n in place of a bootstrap weight.
        fixed_g: Hold g at its point estimate.
        support: (lower, upper) of y, either of which may be infinite.
        y_type: The values that y can take: "continuous", "count", "levels", or "auto" to choose.
        batch_size: Draws computed at once. It changes rounding, which a chain can magnify into
            other draws of the same posterior.
        progress: Show a progress bar.

    Returns:
        A `Posterior`, whose `theta` is (draws, p).
    """
    inputs = Inputs({"X": X}, y, upper=upper, weights=weights, support=support, y_type=y_type)
    options = Options(
        num_draws,
        method=method,
        approx=approx,
        fixed_x=fixed_x,
        fixed_g=fixed_g,
        num_warmup=num_warmup,
        num_chains=num_chains,
        batch_size=batch_size,
        progress=progress,
    )
    return driver.run(sblm_hs, key, inputs, options, num_screened=num_screened)


@register(SpikeSlabModel)
def sblm_ssvs(
    key: Seed,
    X: Data,
    y: Data,
    *,
    inclusion_prior: tuple[float, float] | float = (1.0, 1.0),
    num_screened: int | None = None,
    upper: Data = None,
    weights: Data = None,
    num_draws: int = 1000,
    num_warmup: int = 250,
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
) -> SelectionPosterior:
    """Fit g(y) = xᵀθ + N(0, 1), searching over subsets of the columns by Gibbs sampling.

    Args:
        key: A JAX key of either kind, or an int.
        X: Covariates, (n, p). An intercept is always included.
        y: The response, (n,).
        inclusion_prior: (a, b) for a Beta prior on the rate at which columns are included,
            or one number to fix that rate.
        num_screened: Columns in the pilot, chosen by Spearman correlation; min(p, n / log n) by
            default. The posterior itself uses all columns.
        upper: For censored rows, (n,): row i lies between `y[i]` and `upper[i]`. Equal values are
            exact, and either end may be infinite.
        weights: How many times each row counts, (n,). A row of weight 0 is absent.
        num_draws: Draws kept, over all chains.
        num_warmup: Steps dropped from the start of each chain.
        num_chains: Gibbs chains, run side by side.
        method: "refined", or "paper" for the published algorithm.
        approx: The pilot posterior: "laplace", "prior" or "rank".
        fixed_x: Give each x the weight 1/n in place of a bootstrap weight.
        fixed_g: Hold g at its point estimate.
        psi: The g-prior's scale, θ ~ N(0, ψ(XᵀX)⁻¹). By default n, which the refined method widens
            by the variance of the latent z.
        support: (lower, upper) of y, either of which may be infinite.
        y_type: The values that y can take: "continuous", "count", "levels", or "auto" to choose.
        batch_size: Draws computed at once. It changes rounding, which a chain can magnify into
            other draws of the same posterior.
        progress: Show a progress bar.

    Returns:
        A `Posterior` that also has `inclusion`, (p,), and `included`, (draws, p).
    """
    inputs = Inputs({"X": X}, y, upper=upper, weights=weights, support=support, y_type=y_type)
    options = Options(
        num_draws,
        method=method,
        approx=approx,
        fixed_x=fixed_x,
        fixed_g=fixed_g,
        num_warmup=num_warmup,
        num_chains=num_chains,
        batch_size=batch_size,
        progress=progress,
    )
    settings = {"inclusion_prior": inclusion_prior, "num_screened": num_screened, "psi": psi}
    return driver.run(sblm_ssvs, key, inputs, options, **settings)


@register(SubsetsModel)
def sblm_modelsel(
    key: Seed,
    X: Data,
    y: Data,
    *,
    inclusion_prior: tuple[float, float] | float = (1.0, 1.0),
    num_screened: int | None = None,
    upper: Data = None,
    weights: Data = None,
    num_draws: int = 1000,
    method: str = "refined",
    approx: str = "laplace",
    fixed_x: bool = False,
    fixed_g: bool = False,
    psi: float | None = None,
    support: tuple[float, float] | None = None,
    y_type: str = "auto",
    batch_size: int | None = None,
    progress: bool = False,
) -> SubsetsPosterior:
    """The model of `sblm_ssvs`, by listing all subsets of up to 16 columns. The draws are independent.

    Args:
        key: A JAX key of either kind, or an int.
        X: Covariates, (n, p). An intercept is always included.
        y: The response, (n,).
        inclusion_prior: (a, b) for a Beta prior on the rate at which columns are included, or one
            number to fix that rate.
        num_screened: Columns in the pilot, chosen by Spearman correlation; min(p, n / log n) by
            default. The posterior itself uses all columns.
        upper: For censored rows, (n,): row i lies between `y[i]` and `upper[i]`. Equal values are
            exact, and either end may be infinite.
        weights: How many times each row counts, (n,). A row of weight 0 is absent.
        num_draws: Draws kept.
        method: "refined", or "paper" for the published algorithm.
        approx: The pilot posterior: "laplace", "prior" or "rank".
        fixed_x: Give each x the weight 1/n in place of a bootstrap weight.
        fixed_g: Hold g at its point estimate.
        psi: The g-prior's scale, θ ~ N(0, ψ(XᵀX)⁻¹). By default n, which the refined method widens
            by the variance of the latent z.
        support: (lower, upper) of y, either of which may be infinite.
        y_type: The values that y can take: "continuous", "count", "levels", or "auto" to choose.
        batch_size: Draws computed at once. It changes the result by rounding only.
        progress: Show a progress bar.

    Returns:
        A `Posterior` that also has `inclusion`, `included`, `subsets` and `subset_probabilities`.

    Examples:
        >>> import sebr_jax as sj
        >>> data = sj.simulate(0, n=60, p=3, design="box-cox", n_test=5)
        >>> fit = sj.sblm_modelsel(0, data.X, data.y)
        >>> fit.inclusion.shape, fit.subsets.shape
        ((3,), (8, 3))
    """
    inputs = Inputs({"X": X}, y, upper=upper, weights=weights, support=support, y_type=y_type)
    options = Options(
        num_draws,
        method=method,
        approx=approx,
        fixed_x=fixed_x,
        fixed_g=fixed_g,
        batch_size=batch_size,
        progress=progress,
    )
    settings = {"inclusion_prior": inclusion_prior, "num_screened": num_screened, "psi": psi}
    return driver.run(sblm_modelsel, key, inputs, options, **settings)
