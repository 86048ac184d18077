"""Semiparametric Bayesian spline regression."""

from sebr_jax.core.typing import Data, Seed
from sebr_jax.models import driver
from sebr_jax.models.registry import register
from sebr_jax.models.spline.model import SplineModel, SplinePosterior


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
        x: One covariate, (n,).
        num_basis: B-splines, on knots at quantiles of x.
        psi: Fix the prior variance of the curved coefficients. By default it is sampled.

    The other arguments are those of `sblm` and `sbqr`.
    """
    return driver.run(sbsm, **locals())
