"""The semiparametric Bayesian linear model."""

from sebr_jax.core import checks, randomness
from sebr_jax.core.options import Options
from sebr_jax.core.records import blank_unless
from sebr_jax.core.tracing import compiled, compiled_quickly
from sebr_jax.core.typing import Array, Data, Float, Key, Seed
from sebr_jax.models import assembly
from sebr_jax.models.assembly import Design
from sebr_jax.models.importance import Proposal
from sebr_jax.models.linear.pairwise import pairwise_probit
from sebr_jax.models.linear.pilot import linear_pilot
from sebr_jax.models.linear.step import GPrior, LinearStep
from sebr_jax.models.sampling import draw_ids, sample
from sebr_jax.posterior import Posterior
from sebr_jax.transform.draws import Bootstrap
from sebr_jax.transform.response import Response, prepare_response


def sblm(
    key: Seed,
    X: Data,
    y: Data,
    *,
    num_draws: int = 1000,
    method: str = "refined",
    approx: str = "laplace",
    fixed_x: bool = False,
    fixed_g: bool = False,
    psi: float | None = None,
    support: tuple[float, float] | None = None,
    batch_size: int | None = None,
    progress: bool = False,
) -> Posterior:
    """Fit g(y) = xᵀθ + N(0, 1), with g unknown and increasing. The draws are independent.

    Args:
        key: A JAX key of either kind, or an int.
        X: Covariates, (n, p) with p < n − 1. An intercept is always included.
        y: The response, (n,). Only its ranks affect θ.
        num_draws: Draws kept.
        method: "refined", or "paper" for the published algorithm.
        approx: The pilot posterior: "laplace", "prior" or "rank".
        fixed_x: Give each x the weight 1/n in place of a bootstrap weight.
        fixed_g: Hold g at its point estimate.
        psi: The g-prior's scale, θ ~ N(0, ψ(XᵀX)⁻¹); n by default.
        support: (lower, upper) of y, either of which may be infinite.
        batch_size: Draws computed at once. It changes the result by rounding only.
        progress: Show a progress bar.
    """
    key = randomness.as_key(key)
    options = Options(
        num_draws, method, approx, fixed_x, fixed_g, batch_size=batch_size, progress=progress
    )
    design, y = assembly.prepare_design(X, y, options)
    response = prepare_response(y, support, design.basis.dtype, options.refined)
    fit = _sblm(key, design, response, assembly.checked_psi(psi, design), options=options)
    return assembly.deliver(fit, checks.column_names(X))


@compiled_quickly
def _sblm(
    key: Key, design: Design, response: Response, psi: Array, *, options: Options
) -> Posterior:
    g_key, step_key = randomness.split(key)
    pilot, passes = linear_pilot(response.ranks, design.basis, psi, options)
    bootstrap = Bootstrap(g_key, response.ranks, pilot, options)
    rank = design.columns.active.sum().astype(psi.dtype)
    step = LinearStep(
        design.basis, rank, GPrior(psi, len(design.basis), options.refined, not options.fixed_g)
    )
    knots, draws = sample(step_key, bootstrap, step, len(design.basis), options)
    return assembly.assemble_linear(
        "sblm",
        assembly.identified(response, knots, draws),
        design,
        draws,
        response.ok,
        options,
        reports=assembly.pilot_reports(passes, options),
        proposal=Proposal(
            psi**0.5 * design.basis, response.ranks, bootstrap.x_key, draw_ids(options)
        ),
    )


def rank_slopes(X: Data, y: Data) -> Float[Array, " p"]:
    """The estimate of θ behind `approx="rank"`: a probit fit to the orderings of pairs of rows."""
    design, y = assembly.prepare_design(X, y, Options(num_draws=1))
    response = prepare_response(y, None, design.basis.dtype, refined=False)
    return _rank_slopes(design, response, assembly.checked_psi(None, design))


@compiled
def _rank_slopes(design: Design, response: Response, psi: Array) -> Array:
    theta = design.columns.slopes(pairwise_probit(response.ranks, design.basis, psi)[None])[0][0]
    return blank_unless(design.ok & response.ok, theta)
