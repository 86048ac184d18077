"""The semiparametric linear model with shrinkage or selection of its columns."""

from sebr_jax.core.typing import Data, Seed
from sebr_jax.models import driver
from sebr_jax.models.registry import register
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
        num_screened: Columns in the pilot, chosen by Spearman correlation; min(p, n / log n)
            by default. The posterior itself uses all columns.

    The other arguments are those of `sblm` and `sbqr`.
    """
    return driver.run(sblm_hs, **locals())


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
        inclusion_prior: (a, b) for a Beta prior on the rate at which columns are included,
            or one number to fix that rate.

    The other arguments are those of `sblm` and `sblm_hs`.
    """
    return driver.run(sblm_ssvs, **locals())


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
    """The model of `sblm_ssvs`, by listing all subsets of up to 16 columns. The draws are independent."""
    return driver.run(sblm_modelsel, **locals())
