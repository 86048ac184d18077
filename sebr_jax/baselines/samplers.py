"""The baselines: each is a model's regression step under a fixed or a Box-Cox transformation."""

from sebr_jax.baselines.links import BoxCoxLink, IdentityLink
from sebr_jax.core.typing import Data, Seed
from sebr_jax.models import driver
from sebr_jax.models.gp.model import ProcessModel, ProcessPosterior
from sebr_jax.models.linear.model import LinearModel
from sebr_jax.models.quantile.model import FlatInterceptQuantileModel, QuantilePosterior
from sebr_jax.models.registry import register
from sebr_jax.models.sparse.models import HorseshoeModel
from sebr_jax.models.spline.model import SplineModel
from sebr_jax.posterior.fit import Posterior


@register(LinearModel, IdentityLink)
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
    """The linear model under the g-prior, without a transformation. Arguments as in `sblm`."""
    return driver.run(blm, **locals())


@register(LinearModel, BoxCoxLink)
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
    """`blm` on a signed Box-Cox transformation of y, whose power is sampled unless it is given."""
    return driver.run(blm_box_cox, **locals())


@register(HorseshoeModel, BoxCoxLink)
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
    """The horseshoe of `sblm_hs` on a Box-Cox transformation of y; `power=1` leaves y as it is."""
    return driver.run(blm_hs_box_cox, **locals())


@register(SplineModel, BoxCoxLink)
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
    """The spline of `sbsm` on a Box-Cox transformation of y; `power=1` leaves y as it is."""
    return driver.run(bsm_box_cox, **locals())


@register(FlatInterceptQuantileModel, IdentityLink)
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
    """Quantile regression without a transformation. Arguments as in `sbqr`.

    As in the paper, the errors have scale 1 in the units of y, so the fit depends on those units.
    """
    return driver.run(bqr, **locals())


@register(ProcessModel, IdentityLink)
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
    """The Gaussian process without a transformation: the kernel is estimated and f is drawn."""
    return driver.run(bgp, **locals())


@register(ProcessModel, BoxCoxLink)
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
    """`bgp` on a Box-Cox transformation of y. The kernel is estimated once, at the first power."""
    return driver.run(bgp_box_cox, **locals())
