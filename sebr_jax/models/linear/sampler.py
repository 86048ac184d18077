"""The semiparametric Bayesian linear model."""

from sebr_jax.core import checks, devices
from sebr_jax.core.options import Options
from sebr_jax.core.records import blank_unless
from sebr_jax.core.settings import usual_promotion
from sebr_jax.core.tracing import on_host_if_concrete, widen
from sebr_jax.core.typing import Array, Data, Float, Seed
from sebr_jax.engine import driver
from sebr_jax.engine.registry import register
from sebr_jax.models.design import Design
from sebr_jax.models.linear.model import LinearModel
from sebr_jax.models.linear.ordinal_model import OrdinalModel
from sebr_jax.models.linear.pairwise import pairwise_probit
from sebr_jax.models.linear.stratified_model import LateEntryModel, StratifiedModel
from sebr_jax.posterior.fit import Posterior
from sebr_jax.transform.numerics.other_noises import NOISES
from sebr_jax.transform.response.observations import Inputs, read_data
from sebr_jax.transform.response.ranks import rank_as_published
from sebr_jax.transform.response.response import Response, prepare_response


@register(LinearModel)
def sblm(
    key: Seed,
    X: Data,
    y: Data,
    *,
    upper: Data = None,
    weights: Data = None,
    sampling_weights: Data = None,
    cluster: Data = None,
    strata: Data = None,
    num_strata: int | None = None,
    entry: Data = None,
    noise: str = "normal",
    prior: Data = None,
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
) -> Posterior:
    """Fit g(y) = xᵀθ + noise, with g unknown and increasing. The draws are independent.

    Args:
        key: A JAX key of either kind, or an int.
        X: Covariates, (n, p) with p < n − 1. An intercept is always included.
        y: The response, (n,). Only its ranks affect θ.
        upper: For censored rows, (n,): row i lies above y[i] and at or below upper[i]. Equal ends
            are exact, upper=inf is right-censored, and y=-inf is left-censored.
        weights: How many times each row counts, (n,). A row of weight 0 is absent.
        sampling_weights: A survey's weights, (n,), whose scale does not matter.
        cluster: A label for each row, (n,). Rows that share one may depend on each other in any way.
        strata: A label for each row, (n,). Each stratum has its own g, and all share the slopes. New
            rows are then a pair, (X_new, strata_new).
        num_strata: Says that `strata` holds the numbers below this. Traced labels need it.
        entry: For delayed entry, (n,): row i was seen only because its y lies above entry[i]. The
            fitted law of y is that of the rows above the earliest entry.
        noise: Its law, in standard form. "normal"; "logistic", under which θ is a log odds ratio of
            a greater y; "gumbel_min", under which −θ is a log hazard ratio; or "gumbel_max".
        prior: For the slopes, in the units of `theta`: NumPyro's Normal, StudentT, Cauchy or
            MultivariateNormal, or a dict of them. Its keys are numbers or names of columns, or
            tuples of those. A slope that it leaves out keeps the default prior. Mind the sign under
            "gumbel_min": a hazard ratio below 1 is a positive slope.
        num_draws: Draws kept.
        method: "refined", or "paper" for the published algorithm.
        approx: The pilot posterior: "laplace", "prior", or under method="paper" also "rank".
        fixed_x: Give each x the weight 1/n in place of a bootstrap weight.
        fixed_g: Hold g at its point estimate.
        psi: The g-prior's scale, θ ~ N(0, ψ(XᵀX)⁻¹). By default n, which the refined method widens
            by the variance of the latent z.
        support: (lower, upper) of y, either of which may be infinite.
        y_type: The values that y can take: "continuous"; "count", for 0, 1, 2, …; "levels", for
            only those seen; or "auto", which chooses, and also notices a rounded y.
        batch_size: Draws computed at once. It changes the result by rounding only.
        progress: Show a progress bar.

    Returns:
        A `Posterior`, whose `theta` is (draws, p).

    Examples:
        >>> import sebr_jax as sj
        >>> data = sj.simulate(0, n=60, p=3, design="box-cox", n_test=5)
        >>> fit = sj.sblm(0, data.X, data.y)
        >>> fit.theta.shape
        (1000, 3)
        >>> fit.interval(data.X_test, level=0.9).shape
        (2, 5)
    """
    inputs = Inputs({"X": X}, y, weights, support, y_type, upper, cluster, sampling_weights)
    inputs = inputs._replace(strata=strata, num_strata=num_strata, entry=entry)
    options = Options(num_draws, batch_size, progress, method, fixed_x, fixed_g, approx)
    resampled = options.refined and not (cluster is None and sampling_weights is None)
    is_stated = prior is not None and prior != {}
    settings = {"psi": psi, "noise": checks.as_choice(noise, "noise", list(NOISES)), "prior": prior}
    if strata is not None:
        return driver.run(sblm, key, inputs, options, StratifiedModel, **settings)
    if num_strata is not None:
        raise ValueError("num_strata counts the labels of strata=, which was not given.")
    if entry is not None:
        return driver.run(sblm, key, inputs, options, LateEntryModel, **settings)
    if noise != "normal" or resampled or is_stated:
        return driver.run(sblm, key, inputs, options, OrdinalModel, **settings)
    return driver.run(sblm, key, inputs, options, psi=psi)


@usual_promotion()
def rank_slopes(X: Data, y: Data) -> Float[Array, " p"]:
    """Estimate θ by a probit fit to the orderings of pairs of rows, as the paper's rank pilot does.

    Args:
        X: Covariates, (n, p).
        y: The response, (n,).

    Returns:
        Slopes on the latent scale, (p,).
    """
    data = read_data(Inputs({"X": X}, y))
    design = Design.of(data)
    response = prepare_response(data, rank_as_published)
    theta = _rank_slopes(design, response, design.checked_psi(None).value)
    return devices.place(theta, devices.committed(X, y))


@on_host_if_concrete
def _rank_slopes(design: Design, response: Response, psi: Array) -> Array:
    coefficients = pairwise_probit(response, widen(design.basis), psi)
    theta = design.columns.slopes(coefficients[None])[0][0]
    return blank_unless(design.ok & response.ok, theta.astype(design.basis.dtype))
