"""Semiparametric Bayesian Gaussian process regression."""

import itertools
from typing import Any

import jax
import jax.numpy as jnp

from sebr_jax.core import checks, randomness
from sebr_jax.core.memory import require_memory
from sebr_jax.core.options import Options
from sebr_jax.core.records import blank_unless, per_draw, record
from sebr_jax.core.tracing import compiled_quickly, namespace
from sebr_jax.core.typing import Array, Data, Key, Seed
from sebr_jax.models import assembly
from sebr_jax.models.gp.kernels import Kernel
from sebr_jax.models.gp.pilot import Estimate, averaged_law, process_pilot
from sebr_jax.models.gp.predictors import FunctionPredictor, PluginPredictor
from sebr_jax.models.gp.process import Process, prepare_process
from sebr_jax.models.gp.steps import Conditional, FunctionStep, PluginStep
from sebr_jax.models.sampling import Draw, sample
from sebr_jax.posterior import Posterior, extend
from sebr_jax.transform.draws import Bootstrap, require_room_for_draws
from sebr_jax.transform.latent import NormalLatent
from sebr_jax.transform.pilot import Pilot
from sebr_jax.transform.response import Response, prepare_response
from sebr_jax.transform.transformation import Transformation

_CANDIDATE_KERNELS = 32


@record
class ProcessPosterior(Posterior):
    """With a linear mean, new rows are `(locs_new, X_new)`, or the two side by side."""

    hyperparameters: dict[str, Array] = per_draw()
    """Per draw: `variance` of f over that of the noise, `range` in the units of the locations
    (one column per dimension), and `smoothness`."""

    def _new_rows(self, X_new: Data) -> Any:
        if isinstance(X_new, tuple) and len(X_new) == 2 and self.theta.shape[1]:
            locs, X = checks.as_matrix(X_new[0], "locs_new"), checks.as_matrix(X_new[1], "X_new")
            checks.require_same_rows(locs, "locs_new", X, "X_new")
            if X.shape[1] != self.theta.shape[1]:
                raise ValueError(
                    f"X_new has {X.shape[1]} columns, but the mean was fitted to "
                    f"{self.theta.shape[1]}. Pass (locs_new, X_new), in that order."
                )
            names = joined_names(*X_new)
            return self._in_fitted_order(namespace(locs, X).concatenate([locs, X], axis=1), names)
        return super()._new_rows(X_new)


def joined_names(locs: Data, X: Data) -> checks.Names:
    parts = [each for each in (locs, X) if each is not None]
    if not any(map(checks.column_names, parts)):
        return None
    names = (
        checks.column_names(each) or [None] * checks.as_matrix(each, "").shape[1] for each in parts
    )
    return tuple(itertools.chain(*names))


def require_room_for_functions(process: Process, options: Options, advice: str) -> None:
    n, draws = len(process.mean), options.num_draws + options.num_warmup * options.num_chains
    task = f"{draws:,} draws of f at {n:,} locations"
    require_memory(3 * draws * n, process.mean.dtype, task, advice)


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
    num_draws: int = 1000,
    method: str = "refined",
    fixed_x: bool = False,
    fixed_g: bool = False,
    support: tuple[float, float] | None = None,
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
    key = randomness.as_key(key)
    options = Options(
        num_draws, method, "laplace", fixed_x, fixed_g, batch_size=batch_size, progress=progress
    )
    checks.as_choice(uncertainty, "uncertainty", ("plugin", "function", "full"))
    process, y = prepare_process(locs, y, X, kernel, anisotropic, num_neighbors)
    n, dtype = len(y), process.mean.dtype
    require_room_for_draws(n, 0, options, dtype)
    if uncertainty != "plugin":
        require_room_for_functions(
            process, options, "Lower num_draws, or use uncertainty='plugin'."
        )
    response = prepare_response(y, support, dtype, options.refined)
    fit = _sbgp(key, process, response, uncertainty=uncertainty, options=options)
    return assembly.deliver(fit, joined_names(locs, X))


@compiled_quickly
def _sbgp(
    key: Key, process: Process, response: Response, *, uncertainty: str, options: Options
) -> ProcessPosterior:
    pilot_key, g_key, step_key = randomness.split(key, 3)
    law, estimate = process_pilot(pilot_key, response.ranks, process, options)
    points, log_weights = estimate.free[None], jnp.zeros_like(estimate.free[:1])
    if uncertainty == "full":
        points, log_weights = process.candidates(
            estimate.free, estimate.noisy_z, _CANDIDATE_KERNELS
        )
        law = averaged_law(process, points, estimate, options.refined)
    step: PluginStep | FunctionStep
    if uncertainty == "plugin":
        step = _plugin_step(process, estimate, law, options.refined)
    else:
        step = FunctionStep.of(process, points, log_weights)
    bootstrap = Bootstrap(g_key, response.ranks, Pilot(law, ties=law), options)
    knots, draws = sample(step_key, bootstrap, step, len(law.loc), options)

    if isinstance(step, FunctionStep):
        predictor, kernels = function_predictor(process, step, draws)
    else:
        kernel, coefficients = process.kernel(estimate.free), estimate.smooth.coefficients
        residual = estimate.z - process.mean @ coefficients
        draws = draws._replace(intercept=draws.intercept + coefficients[0])
        predictor = PluginPredictor(
            process, draws.sigma, kernel, coefficients.at[0].set(0), residual, options.refined
        )
        kernels = jax.tree.map(lambda x: jnp.broadcast_to(x, (len(knots), *x.shape)), kernel)
    transformation = assembly.identified(response, knots, draws)
    converged = estimate.optimum.converged
    return assemble_process(
        "sbgp", transformation, predictor, kernels, draws, response.ok, converged, options
    )


def _plugin_step(
    process: Process, estimate: Estimate, law: NormalLatent, refined: bool
) -> PluginStep:
    noise_sd = jnp.sqrt(estimate.smooth.variance * process.kernel(estimate.free).nugget)
    scale = law.scale / noise_sd if refined else jnp.ones_like(law.scale)
    slopes = None if process.columns is None else Conditional.of(process, estimate.free)
    return PluginStep(law.loc, scale, slopes)


def function_predictor(process: Process, step: FunctionStep, draws: Draw) -> tuple[Any, Kernel]:
    """The predictor, and each draw's kernel."""
    kernels, (values, candidate) = step.candidates.kernel, draws.extra
    predictor = FunctionPredictor(
        process, draws.sigma, kernels, draws.coefficients, values, candidate
    )
    return predictor, jax.tree.map(lambda leaf: leaf[candidate], kernels)


def assemble_process(
    model: str,
    transformation: Transformation,
    predictor: PluginPredictor | FunctionPredictor,
    kernels: Kernel,
    draws: Draw,
    ok: Array,
    converged: Array,
    options: Options,
    **extra: Any,
) -> ProcessPosterior:
    process = predictor.process
    theta, offset = process.slopes(draws.coefficients / draws.sigma[:, None])
    reports = {"optimizer_converged": converged}
    fit = assembly.assemble(
        model,
        transformation,
        predictor,
        theta,
        offset,
        ok & process.ok,
        options,
        reports=reports,
        **extra,
    )
    hyperparameters = {
        "variance": 1 / kernels.nugget,
        "range": kernels.range * process.locations.scale,
        "smoothness": kernels.smoothness,
    }
    return extend(fit, ProcessPosterior, hyperparameters=blank_unless(fit.ok, hyperparameters))
