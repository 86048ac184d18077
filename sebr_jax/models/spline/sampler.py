"""Semiparametric Bayesian spline regression."""

import dataclasses
import functools
from typing import Any

import jax.numpy as jnp

from sebr_jax.core import checks, randomness
from sebr_jax.core.options import Options
from sebr_jax.core.records import blank_unless, per_draw, record
from sebr_jax.core.tracing import compiled_quickly
from sebr_jax.core.typing import Array, Data, Float, Key, Seed
from sebr_jax.models import assembly
from sebr_jax.models.assembly import Design
from sebr_jax.models.importance import Proposal
from sebr_jax.models.sampling import draw_ids, sample
from sebr_jax.models.spline.basis import spline_basis
from sebr_jax.models.spline.pilot import spline_pilot
from sebr_jax.models.spline.step import SplineStep
from sebr_jax.posterior import Posterior, extend
from sebr_jax.transform.draws import Bootstrap
from sebr_jax.transform.response import Response, prepare_response


@record
class SplinePosterior(Posterior):
    """`theta` has one column: the slope of the curve's linear trend."""

    psi: Float[Array, " draws"] = per_draw()
    """The prior variance of the curved coefficients; smaller is smoother."""


def prepare_spline(
    x: Data, y: Data, num_basis: int, psi: Any, options: Options
) -> tuple[Design, SplineStep, Any]:
    encoder = functools.partial(spline_basis, count=num_basis)
    design, y = assembly.prepare_design(x, y, options, encoder, name="x")
    start = checks.as_scalar(1.0 if psi is None else psi, "psi", design.basis.dtype)
    return design, SplineStep(design.basis, start, sample_psi=psi is None), y


def sbsm(
    key: Seed,
    x: Data,
    y: Data,
    *,
    num_basis: int = 20,
    num_draws: int = 1000,
    num_warmup: int = 100,
    num_chains: int = 4,
    method: str = "refined",
    fixed_x: bool = False,
    fixed_g: bool = False,
    psi: float | None = None,
    support: tuple[float, float] | None = None,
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
    key = randomness.as_key(key)
    options = Options(
        num_draws, method, "laplace", fixed_x, fixed_g, num_warmup, num_chains, batch_size, progress
    )
    design, step, y = prepare_spline(x, y, num_basis, psi, options)
    response = prepare_response(y, support, design.basis.dtype, options.refined)
    return assembly.deliver(
        _sbsm(key, design, step, response, options=options), checks.column_names(x)
    )


@compiled_quickly
def _sbsm(
    key: Key, design: Design, step: SplineStep, response: Response, *, options: Options
) -> SplinePosterior:
    g_key, step_key = randomness.split(key)
    passes = spline_pilot(response.ranks, step, options)
    bootstrap = Bootstrap(g_key, response.ranks, passes.pilot, options)
    step = dataclasses.replace(step, psi=passes.state)
    knots, draws = sample(step_key, bootstrap, step, len(design.basis), options)
    # The slope's prior is flat; importance weights need a proper one, so it gets unit information.
    prior_sd = jnp.full_like(design.basis[0], jnp.sqrt(draws.extra).mean()).at[0].set(1)
    fit = assembly.assemble_linear(
        "sbsm",
        assembly.identified(response, knots, draws),
        design,
        draws,
        response.ok,
        options,
        reports=assembly.pilot_reports(passes, options),
        proposal=Proposal(
            design.basis * prior_sd, response.ranks, bootstrap.x_key, draw_ids(options)
        ),
        chains=True,
    )
    return extend(fit, SplinePosterior, psi=blank_unless(fit.ok, draws.extra))
