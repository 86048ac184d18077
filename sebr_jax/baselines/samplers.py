"""The baselines: each is a model's regression step under a fixed or a Box-Cox transformation."""

import dataclasses
from typing import Any

import jax.numpy as jnp

from sebr_jax.baselines import steps
from sebr_jax.baselines.power import PowerTransformation, signed_power
from sebr_jax.core import checks, randomness
from sebr_jax.core.columns import standardize
from sebr_jax.core.options import Options
from sebr_jax.core.tracing import compiled_quickly
from sebr_jax.core.typing import Array, Data, Key, Seed
from sebr_jax.models import assembly
from sebr_jax.models.assembly import Design
from sebr_jax.models.gp.process import Process, prepare_process
from sebr_jax.models.gp.sampler import (
    ProcessPosterior,
    assemble_process,
    function_predictor,
    joined_names,
    require_room_for_functions,
)
from sebr_jax.models.gp.steps import FunctionStep
from sebr_jax.models.linear.step import GPrior, LinearStep
from sebr_jax.models.quantile.sampler import QuantilePosterior
from sebr_jax.models.quantile.step import QuantileStep, with_intercept
from sebr_jax.models.sampling import Draw
from sebr_jax.models.sparse.horseshoe_step import HorseshoeStep
from sebr_jax.models.spline.sampler import prepare_spline
from sebr_jax.noise import LaplaceNoise
from sebr_jax.posterior import Posterior, extend


def _options(
    num_draws: int, num_warmup: int, num_chains: int, batch_size: int | None, progress: bool
) -> Options:
    return Options(
        num_draws, "paper", "laplace", False, False, num_warmup, num_chains, batch_size, progress
    )


def _sample(
    model: str, key: Key, y: Array, step: Any, power: Any, options: Options
) -> tuple[PowerTransformation, Draw]:
    if model.endswith("box_cox"):
        return steps.sample_box_cox(key, y, step, power, options)
    return steps.sample_untransformed(key, y, step, options)


def _labelled(fit: assembly.Fit, transformation: PowerTransformation) -> assembly.Fit:
    if transformation.power is None:
        return dataclasses.replace(fit, method="identity")
    reports = fit._reports | {
        "power_mean": transformation.power.mean(),
        "power_sd": transformation.power.std(),
    }
    return dataclasses.replace(fit, method="box-cox", _reports=reports)


def _fit_linear(
    model: str, key: Seed, X: Data, design: Design, y: Any, step: Any, power: Any, options: Options
) -> Posterior:
    y = steps.checked_response(y, design.basis.dtype)
    power = steps.checked_power(power, y) if model.endswith("box_cox") else None
    fit = _linear(randomness.as_key(key), design, y, step, power, model=model, options=options)
    return assembly.deliver(fit, checks.column_names(X))


@compiled_quickly
def _linear(
    key: Key, design: Design, y: Array, step: Any, power: Any, *, model: str, options: Options
) -> Posterior:
    transformation, draws = _sample(model, key, y, step, power, options)
    ok, chains = y.min() < y.max(), model != "blm"
    return _labelled(
        assembly.assemble_linear(model, transformation, design, draws, ok, options, chains=chains),
        transformation,
    )


def _conjugate_step(design: Design, psi: Any) -> LinearStep:
    prior = GPrior(
        assembly.checked_psi(psi, design), len(design.basis), refined=False, random_g=False
    )
    return LinearStep(design.basis, design.columns.active.sum().astype(design.basis.dtype), prior)


def blm(
    key: Seed,
    X: Data,
    y: Data,
    *,
    num_draws: int = 1000,
    psi: float | None = None,
    batch_size: int | None = None,
    progress: bool = False,
) -> Posterior:
    """The linear model under the g-prior, without a transformation. Arguments as in `sblm`."""
    options = _options(num_draws, 0, 1, batch_size, progress)
    design, y = assembly.prepare_design(X, y, options)
    return _fit_linear("blm", key, X, design, y, _conjugate_step(design, psi), None, options)


def blm_box_cox(
    key: Seed,
    X: Data,
    y: Data,
    *,
    power: float | None = None,
    num_draws: int = 1000,
    num_warmup: int = 100,
    num_chains: int = 4,
    psi: float | None = None,
    batch_size: int | None = None,
    progress: bool = False,
) -> Posterior:
    """`blm` on a signed Box-Cox transformation of y, whose power is sampled unless it is given."""
    options = _options(num_draws, num_warmup, num_chains, batch_size, progress)
    design, y = assembly.prepare_design(X, y, options)
    return _fit_linear(
        "blm_box_cox", key, X, design, y, _conjugate_step(design, psi), power, options
    )


def blm_hs_box_cox(
    key: Seed,
    X: Data,
    y: Data,
    *,
    power: float | None = None,
    num_draws: int = 1000,
    num_warmup: int = 500,
    num_chains: int = 4,
    batch_size: int | None = None,
    progress: bool = False,
) -> Posterior:
    """The horseshoe of `sblm_hs` on a Box-Cox transformation of y; `power=1` leaves y as it is."""
    options = _options(num_draws, num_warmup, num_chains, batch_size, progress)
    design, y = assembly.prepare_design(X, y, options, standardize)
    return _fit_linear(
        "blm_hs_box_cox", key, X, design, y, HorseshoeStep(design.basis), power, options
    )


def bsm_box_cox(
    key: Seed,
    x: Data,
    y: Data,
    *,
    power: float | None = None,
    num_basis: int = 20,
    num_draws: int = 1000,
    num_warmup: int = 100,
    num_chains: int = 4,
    psi: float | None = None,
    batch_size: int | None = None,
    progress: bool = False,
) -> Posterior:
    """The spline of `sbsm` on a Box-Cox transformation of y; `power=1` leaves y as it is."""
    options = _options(num_draws, num_warmup, num_chains, batch_size, progress)
    design, step, y = prepare_spline(x, y, num_basis, psi, options)
    return _fit_linear("bsm_box_cox", key, x, design, y, step, power, options)


def bqr(
    key: Seed,
    X: Data,
    y: Data,
    *,
    tau: float = 0.5,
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
    options = _options(num_draws, num_warmup, num_chains, batch_size, progress)
    design, y = assembly.prepare_design(X, y, options)
    y = steps.checked_response(y, design.basis.dtype)
    numbers = checks.as_scalar(tau, "tau", y.dtype, upper=1), assembly.checked_psi(psi, design)
    return assembly.deliver(
        _bqr(randomness.as_key(key), design, y, *numbers, options=options), checks.column_names(X)
    )


@compiled_quickly
def _bqr(
    key: Key, design: Design, y: Array, tau: Array, psi: Array, *, options: Options
) -> QuantilePosterior:
    basis = with_intercept(design.basis)
    step = QuantileStep.of(basis, tau, psi, y - y.mean(), flat_intercept=True)
    transformation, draws = steps.sample_untransformed(key, y, step, options, rescale=False)
    fit = assembly.assemble_linear(
        "bqr",
        transformation,
        design,
        draws,
        y.min() < y.max(),
        options,
        noise=LaplaceNoise(tau),
        chains=True,
    )
    return extend(_labelled(fit, transformation), QuantilePosterior, tau=tau)


def bgp(
    key: Seed,
    locs: Data,
    y: Data,
    X: Data = None,
    *,
    kernel: str = "matern",
    anisotropic: bool = False,
    num_neighbors: int | None = None,
    num_draws: int = 1000,
    batch_size: int | None = None,
    progress: bool = False,
) -> ProcessPosterior:
    """The Gaussian process without a transformation: the kernel is estimated and f is drawn."""
    options = _options(num_draws, 0, 1, batch_size, progress)
    process, y = prepare_process(locs, y, X, kernel, anisotropic, num_neighbors)
    require_room_for_functions(process, options, "Lower num_draws.")
    y = steps.checked_response(y, process.mean.dtype)
    fit = _process(randomness.as_key(key), process, y, None, model="bgp", options=options)
    return assembly.deliver(fit, joined_names(locs, X))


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
    num_draws: int = 1000,
    num_warmup: int = 25,
    num_chains: int = 4,
    batch_size: int | None = None,
    progress: bool = False,
) -> ProcessPosterior:
    """`bgp` on a Box-Cox transformation of y. The kernel is estimated once, at the first power."""
    options = _options(num_draws, num_warmup, num_chains, batch_size, progress)
    process, y = prepare_process(locs, y, X, kernel, anisotropic, num_neighbors)
    require_room_for_functions(process, options, "Lower num_draws.")
    y = steps.checked_response(y, process.mean.dtype)
    fit = _process(
        randomness.as_key(key),
        process,
        y,
        steps.checked_power(power, y),
        model="bgp_box_cox",
        options=options,
    )
    return assembly.deliver(fit, joined_names(locs, X))


@compiled_quickly
def _process(
    key: Key, process: Process, y: Array, power: Any, *, model: str, options: Options
) -> ProcessPosterior:
    chains = model != "bgp"
    first = (
        signed_power(y / steps.typical_size(y), steps.starting_power(power, y.dtype))
        if chains
        else y
    )
    free, converged, _ = process.optimize(process.start(), steps.standardized(first)[0])
    step = FunctionStep.of(process, free[None], jnp.zeros_like(free[:1]))
    transformation, draws = _sample(model, key, y, step, power, options)
    predictor, kernels = function_predictor(process, step, draws)
    fit = assemble_process(
        model,
        transformation,
        predictor,
        kernels,
        draws,
        y.min() < y.max(),
        converged,
        options,
        chains=chains,
    )
    return _labelled(fit, transformation)
