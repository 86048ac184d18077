"""Semiparametric Bayesian quantile regression."""

from sebr_jax.core.typing import Data, Seed
from sebr_jax.models import driver
from sebr_jax.models.quantile.model import QuantileModel, QuantilePosterior, ResampledQuantileModel
from sebr_jax.models.registry import register


@register(ResampledQuantileModel, published=QuantileModel)
def sbqr(
    key: Seed,
    X: Data,
    y: Data,
    *,
    tau: float = 0.5,
    weights: Data = None,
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
    """Fit g(y) = xᵀθ + ALD(τ), so that g⁻¹(xᵀθ) is the τ-th quantile of y.

    Args:
        tau: The quantile, strictly between 0 and 1.
        num_draws: Draws kept, over all chains.
        num_warmup: Steps dropped from the start of each chain.
        num_chains: Gibbs chains, run side by side.
        approx: The pilot: "laplace" (classical quantile regression) or "prior".

    The other arguments are those of `sblm`.
    """
    return driver.run(sbqr, **locals())
