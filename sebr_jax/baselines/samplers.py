"""The baselines: each is a model's regression step under a fixed or a Box-Cox transformation."""

from sebr_jax.baselines.algorithms import BoxCox, Identity
from sebr_jax.core.options import Options
from sebr_jax.core.typing import Data, Seed
from sebr_jax.engine import driver
from sebr_jax.engine.protocol import Inputs
from sebr_jax.engine.registry import register
from sebr_jax.models.gp.model import ProcessModel, ProcessPosterior
from sebr_jax.models.linear.model import LinearModel
from sebr_jax.models.quantile.model import FlatInterceptQuantileModel, QuantilePosterior
from sebr_jax.models.sparse.models import HorseshoeModel
from sebr_jax.models.spline.model import SplineModel
from sebr_jax.posterior.fit import Posterior


def _options(
    num_draws: int, batch_size: int | None, progress: bool, num_warmup: int = 0, num_chains: int = 1
) -> Options:
    """The options of a baseline, which takes its model's published step."""
    return Options(
        num_draws,
        method="paper",
        num_warmup=num_warmup,
        num_chains=num_chains,
        batch_size=batch_size,
        progress=progress,
    )


@register(LinearModel, Identity)
def blm(
    key: Seed,
    X: Data,
    y: Data,
    *,
    weights: Data = None,
    num_draws: int = 1000,
    psi: float | None = None,
    batch_size: int | None = None,
    progress: bool = False,
) -> Posterior:
    """The linear model under the g-prior, without a transformation.

    Args:
        key: A JAX key of either kind, or an int.
        X: Covariates, (n, p). An intercept is always included.
        y: The response, (n,).
        weights: How many times each row counts, (n,). A row of weight 0 is absent.
        num_draws: Draws kept.
        psi: The g-prior's scale, θ ~ N(0, ψσ²(XᵀX)⁻¹); n by default.
        batch_size: Draws computed at once. It changes the result by rounding only.
        progress: Show a progress bar.

    Returns:
        A `Posterior`, whose `theta` is (draws, p).
    """
    inputs = Inputs({"X": X}, y, weights=weights)
    options = _options(num_draws, batch_size, progress)
    return driver.run(blm, key, inputs, options, psi=psi)


@register(LinearModel, BoxCox)
def blm_box_cox(
    key: Seed,
    X: Data,
    y: Data,
    *,
    power: float | None = None,
    weights: Data = None,
    num_draws: int = 1000,
    num_warmup: int = 100,
    num_chains: int = 4,
    psi: float | None = None,
    batch_size: int | None = None,
    progress: bool = False,
) -> Posterior:
    """`blm` on a signed Box-Cox transformation of y, whose power is sampled unless it is given.

    Args:
        key: A JAX key of either kind, or an int.
        X: Covariates, (n, p). An intercept is always included.
        y: The response, (n,).
        power: Fix the Box-Cox power. By default it is sampled.
        weights: How many times each row counts, (n,). A row of weight 0 is absent.
        num_draws: Draws kept, over all chains.
        num_warmup: Steps dropped from the start of each chain.
        num_chains: Gibbs chains, run side by side.
        psi: The g-prior's scale, θ ~ N(0, ψσ²(XᵀX)⁻¹); n by default.
        batch_size: Draws computed at once. It changes rounding, which a chain can magnify into
            other draws of the same posterior.
        progress: Show a progress bar.

    Returns:
        A `Posterior`, whose `theta` is (draws, p). Its `diagnostics` have `power_mean` and
        `power_sd`.
    """
    inputs = Inputs({"X": X}, y, weights=weights, power=power)
    options = _options(num_draws, batch_size, progress, num_warmup, num_chains)
    return driver.run(blm_box_cox, key, inputs, options, psi=psi)


@register(HorseshoeModel, BoxCox)
def blm_hs_box_cox(
    key: Seed,
    X: Data,
    y: Data,
    *,
    power: float | None = None,
    weights: Data = None,
    num_draws: int = 1000,
    num_warmup: int = 500,
    num_chains: int = 4,
    batch_size: int | None = None,
    progress: bool = False,
) -> Posterior:
    """The horseshoe of `sblm_hs` on a Box-Cox transformation of y; `power=1` leaves y as it is.

    Args:
        key: A JAX key of either kind, or an int.
        X: Covariates, (n, p). An intercept is always included.
        y: The response, (n,).
        power: Fix the Box-Cox power. By default it is sampled.
        weights: How many times each row counts, (n,). A row of weight 0 is absent.
        num_draws: Draws kept, over all chains.
        num_warmup: Steps dropped from the start of each chain.
        num_chains: Gibbs chains, run side by side.
        batch_size: Draws computed at once. It changes rounding, which a chain can magnify into
            other draws of the same posterior.
        progress: Show a progress bar.

    Returns:
        A `Posterior`, whose `theta` is (draws, p). Its `diagnostics` have `power_mean` and
        `power_sd`.
    """
    inputs = Inputs({"X": X}, y, weights=weights, power=power)
    options = _options(num_draws, batch_size, progress, num_warmup, num_chains)
    return driver.run(blm_hs_box_cox, key, inputs, options)


@register(SplineModel, BoxCox)
def bsm_box_cox(
    key: Seed,
    x: Data,
    y: Data,
    *,
    power: float | None = None,
    num_basis: int = 20,
    weights: Data = None,
    num_draws: int = 1000,
    num_warmup: int = 100,
    num_chains: int = 4,
    psi: float | None = None,
    batch_size: int | None = None,
    progress: bool = False,
) -> Posterior:
    """The spline of `sbsm` on a Box-Cox transformation of y; `power=1` leaves y as it is.

    Args:
        key: A JAX key of either kind, or an int.
        x: One covariate, (n,).
        y: The response, (n,).
        power: Fix the Box-Cox power. By default it is sampled.
        num_basis: B-splines, on knots at quantiles of x.
        weights: How many times each row counts, (n,). A row of weight 0 is absent.
        num_draws: Draws kept, over all chains.
        num_warmup: Steps dropped from the start of each chain.
        num_chains: Gibbs chains, run side by side.
        psi: Fix the prior variance of the curved coefficients. By default it is sampled.
        batch_size: Draws computed at once. It changes rounding, which a chain can magnify into
            other draws of the same posterior.
        progress: Show a progress bar.

    Returns:
        A `Posterior`, as from `sbsm`. Its `diagnostics` have `power_mean` and `power_sd`.
    """
    inputs = Inputs({"x": x}, y, weights=weights, power=power)
    options = _options(num_draws, batch_size, progress, num_warmup, num_chains)
    return driver.run(bsm_box_cox, key, inputs, options, num_basis=num_basis, psi=psi)


@register(FlatInterceptQuantileModel, Identity)
def bqr(
    key: Seed,
    X: Data,
    y: Data,
    *,
    tau: float = 0.5,
    weights: Data = None,
    num_draws: int = 1000,
    num_warmup: int = 100,
    num_chains: int = 4,
    psi: float | None = None,
    batch_size: int | None = None,
    progress: bool = False,
) -> QuantilePosterior:
    """Quantile regression under asymmetric Laplace noise, without a transformation.

    As in the paper, the errors have scale 1 in the units of y, so the fit depends on those units.

    Args:
        key: A JAX key of either kind, or an int.
        X: Covariates, (n, p). An intercept is always included.
        y: The response, (n,).
        tau: The quantile, strictly between 0 and 1.
        weights: How many times each row counts, (n,). A row of weight 0 is absent.
        num_draws: Draws kept, over all chains.
        num_warmup: Steps dropped from the start of each chain.
        num_chains: Gibbs chains, run side by side.
        psi: The g-prior's scale, θ ~ N(0, ψ(XᵀX)⁻¹); n by default.
        batch_size: Draws computed at once. It changes rounding, which a chain can magnify into
            other draws of the same posterior.
        progress: Show a progress bar.

    Returns:
        A `Posterior` that also has `tau` and `tau_quantile`.
    """
    inputs = Inputs({"X": X}, y, weights=weights)
    options = _options(num_draws, batch_size, progress, num_warmup, num_chains)
    return driver.run(bqr, key, inputs, options, tau=tau, psi=psi)


@register(ProcessModel, Identity)
def bgp(
    key: Seed,
    locs: Data,
    y: Data,
    X: Data = None,
    *,
    kernel: str = "matern",
    anisotropic: bool = False,
    num_neighbors: int | None = None,
    weights: Data = None,
    num_draws: int = 1000,
    batch_size: int | None = None,
    progress: bool = False,
) -> ProcessPosterior:
    """The Gaussian process without a transformation: the kernel is estimated and f is drawn.

    Args:
        key: A JAX key of either kind, or an int.
        locs: Locations, (n,) or (n, d), in any units. They may repeat.
        y: The response, (n,).
        X: Columns of a linear mean, (n, p); without them the mean is constant.
        kernel: "matern" (smoothness estimated), "matern12", "matern32", "matern52" or
            "squared_exponential".
        anisotropic: Estimate one range per dimension.
        num_neighbors: Use the Vecchia approximation with this many neighbours. By default it is
            used, with 30, above 1,000 rows.
        weights: 1 for each row to use and 0 for each to leave out, (n,).
        num_draws: Draws kept.
        batch_size: Draws computed at once. It changes the result by rounding only.
        progress: Show a progress bar.

    Returns:
        A `Posterior`, as from `sbgp`.
    """
    inputs = Inputs({"locs": locs, "X": X}, y, weights=weights)
    options = _options(num_draws, batch_size, progress)
    settings = {"kernel": kernel, "anisotropic": anisotropic, "num_neighbors": num_neighbors}
    return driver.run(bgp, key, inputs, options, **settings)


@register(ProcessModel, BoxCox)
def bgp_box_cox(
    key: Seed,
    locs: Data,
    y: Data,
    X: Data = None,
    *,
    power: float | None = None,
    kernel: str = "matern",
    anisotropic: bool = False,
    num_neighbors: int | None = None,
    weights: Data = None,
    num_draws: int = 1000,
    num_warmup: int = 25,
    num_chains: int = 4,
    batch_size: int | None = None,
    progress: bool = False,
) -> ProcessPosterior:
    """`bgp` on a Box-Cox transformation of y. The kernel is estimated once, at the first power.

    Args:
        key: A JAX key of either kind, or an int.
        locs: Locations, (n,) or (n, d), in any units. They may repeat.
        y: The response, (n,).
        X: Columns of a linear mean, (n, p); without them the mean is constant.
        power: Fix the Box-Cox power. By default it is sampled.
        kernel: "matern" (smoothness estimated), "matern12", "matern32", "matern52" or
            "squared_exponential".
        anisotropic: Estimate one range per dimension.
        num_neighbors: Use the Vecchia approximation with this many neighbours. By default it is
            used, with 30, above 1,000 rows.
        weights: 1 for each row to use and 0 for each to leave out, (n,).
        num_draws: Draws kept, over all chains.
        num_warmup: Steps dropped from the start of each chain.
        num_chains: Gibbs chains, run side by side.
        batch_size: Draws computed at once. It changes rounding, which a chain can magnify into
            other draws of the same posterior.
        progress: Show a progress bar.

    Returns:
        A `Posterior`, as from `sbgp`. Its `diagnostics` have `power_mean` and `power_sd`.
    """
    inputs = Inputs({"locs": locs, "X": X}, y, weights=weights, power=power)
    options = _options(num_draws, batch_size, progress, num_warmup, num_chains)
    settings = {"kernel": kernel, "anisotropic": anisotropic, "num_neighbors": num_neighbors}
    return driver.run(bgp_box_cox, key, inputs, options, **settings)
