"""Semiparametric Bayesian Gaussian process regression."""

from sebr_jax.core.typing import Data, Seed
from sebr_jax.models import driver
from sebr_jax.models.gp.model import ProcessModel, ProcessPosterior
from sebr_jax.models.registry import register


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
        locs: Locations, (n,) or (n, d), in any units. They may repeat.
        X: Columns of a linear mean; without them the mean is constant.
        kernel: "matern" (smoothness estimated), "matern12", "matern32", "matern52" or
            "squared_exponential".
        anisotropic: Estimate one range per dimension.
        uncertainty: "plugin" holds f and the kernel at their estimates, "function" draws f with
            each g, and "full" draws the kernel's parameters too.
        num_neighbors: Use the Vecchia approximation with this many neighbours. By default it is
            used, with 30, above 1,000 rows.

    The other arguments are those of `sblm`.
    """
    return driver.run(sbgp, **locals())
