"""Semiparametric Bayesian quantile regression."""

from sebr_jax import predictive
from sebr_jax.core import checks, randomness
from sebr_jax.core.options import Options
from sebr_jax.core.records import record
from sebr_jax.core.tracing import compiled_quickly
from sebr_jax.core.typing import Array, Data, Float, Key, Seed
from sebr_jax.models import assembly
from sebr_jax.models.assembly import Design
from sebr_jax.models.quantile.pilot import quantile_pilot, spread_ties
from sebr_jax.models.quantile.step import QuantileStep, with_intercept
from sebr_jax.models.sampling import sample
from sebr_jax.noise import LaplaceNoise
from sebr_jax.posterior import Posterior, extend
from sebr_jax.transform.draws import Bootstrap
from sebr_jax.transform.pilot import Pilot
from sebr_jax.transform.response import Response, prepare_response


@record
class QuantilePosterior(Posterior):
    tau: Float[Array, ""]

    def tau_quantile(self, X_new: Data) -> Float[Array, "draws m"]:
        """Draws of the τ-th quantile of y, g⁻¹(xᵀθ)."""
        features = self._features(X_new)
        self._require_room(len(features))
        return predictive.at_location(self._law, features)


def sbqr(
    key: Seed,
    X: Data,
    y: Data,
    *,
    tau: float = 0.5,
    num_draws: int = 1000,
    num_warmup: int = 100,
    num_chains: int = 4,
    method: str = "refined",
    approx: str = "laplace",
    fixed_x: bool = False,
    fixed_g: bool = False,
    psi: float | None = None,
    support: tuple[float, float] | None = None,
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
    key = randomness.as_key(key)
    checks.as_choice(approx, "approx", ("laplace", "prior"))
    options = Options(
        num_draws, method, approx, fixed_x, fixed_g, num_warmup, num_chains, batch_size, progress
    )
    design, y = assembly.prepare_design(X, y, options)
    level = checks.as_scalar(tau, "tau", design.basis.dtype, upper=1)
    response = prepare_response(y, support, design.basis.dtype, options.refined)
    fit = _sbqr(key, design, response, level, assembly.checked_psi(psi, design), options=options)
    return assembly.deliver(fit, checks.column_names(X))


@compiled_quickly
def _sbqr(
    key: Key, design: Design, response: Response, tau: Array, psi: Array, *, options: Options
) -> QuantilePosterior:
    pilot_key, g_key, step_key, tie_key = randomness.split(key, 4)
    ranks = (
        spread_ties(tie_key, response.ranks, design.basis) if options.refined else response.ranks
    )
    basis = with_intercept(design.basis)
    latent = quantile_pilot(pilot_key, ranks, basis, tau, psi, options)
    bootstrap = Bootstrap(g_key, ranks, Pilot(latent), options)
    step = QuantileStep.of(basis, tau, psi, latent.loc, flat_intercept=options.refined)
    knots, draws = sample(step_key, bootstrap, step, len(basis), options)
    transformation = assembly.identified(response, knots, draws)
    fit = assembly.assemble_linear(
        "sbqr",
        transformation,
        design,
        draws,
        response.ok,
        options,
        noise=LaplaceNoise(tau),
        chains=True,
    )
    return extend(fit, QuantilePosterior, tau=tau)
