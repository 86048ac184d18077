"""The semiparametric linear model with shrinkage or selection of its columns."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from sebr_jax.core import checks, randomness
from sebr_jax.core.batching import default_batch
from sebr_jax.core.columns import standardize, whiten
from sebr_jax.core.memory import require_memory
from sebr_jax.core.options import Options
from sebr_jax.core.records import blank_unless, record
from sebr_jax.core.tracing import compiled_quickly
from sebr_jax.core.typing import Array, Data, Float, Key, Seed
from sebr_jax.models import assembly
from sebr_jax.models.assembly import Design
from sebr_jax.models.linear.pilot import linear_pilot
from sebr_jax.models.linear.step import GPrior
from sebr_jax.models.sampling import Draw, Step, sample
from sebr_jax.models.sparse.horseshoe_step import HorseshoeStep
from sebr_jax.models.sparse.inclusion import SelectionPosterior, checked_inclusion_prior
from sebr_jax.models.sparse.pilot import screened_basis
from sebr_jax.models.sparse.ssvs_step import SpikeSlabStep
from sebr_jax.models.sparse.subsets_step import SubsetsStep, subset_members
from sebr_jax.posterior import Posterior, extend
from sebr_jax.transform.draws import Bootstrap, draws_per_batch
from sebr_jax.transform.response import Response, prepare_response

MOST_ENUMERATED_COLUMNS = 16


@record
class SubsetsPosterior(SelectionPosterior):
    subset_probabilities: Float[Array, " subsets"]
    """The posterior probability of each row of `subsets`, averaged over g."""

    @property
    def subsets(self) -> np.ndarray:
        """(2^p, p) booleans: row m holds column j when bit j of m is set."""
        p = self.theta.shape[-1]
        return subset_members(np.arange(2**p), p)


class _Problem(NamedTuple):
    design: Design
    response: Response
    screened: Float[Array, "n k"]


def _prepare(
    design: Design, y: Any, support: Data, num_screened: int | None, options: Options
) -> _Problem:
    response = prepare_response(y, support, design.basis.dtype, options.refined)
    return _Problem(design, response, screened_basis(design.basis, response.ranks, num_screened))


def _run(
    model: str, key: Key, problem: _Problem, step: Step, psi: Array, options: Options
) -> tuple[Posterior, Draw]:
    (design, response, screened), (g_key, step_key) = problem, randomness.split(key)
    pilot, passes = linear_pilot(response.ranks, screened, psi, options)
    bootstrap = Bootstrap(g_key, response.ranks, pilot, options)
    knots, draws = sample(step_key, bootstrap, step, len(screened), options)
    fit = assembly.assemble_linear(
        model,
        assembly.identified(response, knots, draws),
        design,
        draws,
        response.ok,
        options,
        reports=assembly.pilot_reports(passes, options),
        chains=step.start() is not None,
    )
    return fit, draws


def sblm_hs(
    key: Seed,
    X: Data,
    y: Data,
    *,
    num_screened: int | None = None,
    num_draws: int = 1000,
    num_warmup: int = 500,
    num_chains: int = 4,
    method: str = "refined",
    approx: str = "laplace",
    fixed_x: bool = False,
    fixed_g: bool = False,
    support: tuple[float, float] | None = None,
    batch_size: int | None = None,
    progress: bool = False,
) -> Posterior:
    """Fit g(y) = xᵀθ + N(0, 1) with a horseshoe prior on the standardized slopes; p may exceed n.

    Args:
        num_screened: Columns in the pilot, chosen by Spearman correlation; min(p, n / log n)
            by default. The posterior itself uses all columns.

    The other arguments are those of `sblm` and `sbqr`.
    """
    key = randomness.as_key(key)
    options = Options(
        num_draws, method, approx, fixed_x, fixed_g, num_warmup, num_chains, batch_size, progress
    )
    problem = _prepare(
        *assembly.prepare_design(X, y, options, standardize), support, num_screened, options
    )
    return assembly.deliver(_sblm_hs(key, problem, options=options), checks.column_names(X))


@compiled_quickly
def _sblm_hs(key: Key, problem: _Problem, *, options: Options) -> Posterior:
    basis = problem.design.basis
    return _run(
        "sblm_hs", key, problem, HorseshoeStep(basis), jnp.asarray(len(basis), basis.dtype), options
    )[0]


def _standardize_independent(X: Any, dtype: Any, names: checks.Names, name: str) -> tuple[Any, Any]:
    """Standardized columns, which must not be collinear unless there are too many to avoid it."""
    if X.shape[1] >= len(X) - 1:
        return standardize(X, dtype, names, name)
    columns, ok = whiten(X, dtype, names, name)
    return dataclasses.replace(columns, whitening=None), ok


def sblm_ssvs(
    key: Seed,
    X: Data,
    y: Data,
    *,
    inclusion_prior: tuple[float, float] | float = (1.0, 1.0),
    num_screened: int | None = None,
    num_draws: int = 1000,
    num_warmup: int = 250,
    num_chains: int = 4,
    method: str = "refined",
    approx: str = "laplace",
    fixed_x: bool = False,
    fixed_g: bool = False,
    psi: float | None = None,
    support: tuple[float, float] | None = None,
    batch_size: int | None = None,
    progress: bool = False,
) -> SelectionPosterior:
    """Fit g(y) = xᵀθ + N(0, 1), searching over subsets of the columns by Gibbs sampling.

    Args:
        inclusion_prior: (a, b) for a Beta prior on the rate at which columns are included,
            or one number to fix that rate.

    The other arguments are those of `sblm` and `sblm_hs`.
    """
    key = randomness.as_key(key)
    options = Options(
        num_draws, method, approx, fixed_x, fixed_g, num_warmup, num_chains, batch_size, progress
    )
    design, y = assembly.prepare_design(X, y, options, _standardize_independent)
    p, dtype = design.basis.shape[1], design.basis.dtype
    require_memory(
        4 * num_chains * p**2,
        dtype,
        f"Selection among {p:,} columns",
        "Lower num_chains, or use sblm_hs.",
    )
    priors = assembly.checked_psi(psi, design), checked_inclusion_prior(inclusion_prior, dtype)
    fit = _sblm_ssvs(
        key, _prepare(design, y, support, num_screened, options), *priors, options=options
    )
    return assembly.deliver(fit, checks.column_names(X))


@compiled_quickly
def _sblm_ssvs(
    key: Key, problem: _Problem, psi: Array, inclusion_prior: Any, *, options: Options
) -> SelectionPosterior:
    n = len(problem.screened)
    step = SpikeSlabStep(
        problem.design.basis / n**0.5,
        GPrior(psi, n, options.refined, not options.fixed_g),
        inclusion_prior,
    )
    fit, draws = _run("sblm_ssvs", key, problem, step, psi, options)
    included, probability = draws.extra
    return extend(
        fit,
        SelectionPosterior,
        inclusion=blank_unless(fit.ok, probability.mean(axis=0)),
        included=included,
    )


def _whiten_few(X: Any, dtype: Any, names: checks.Names, name: str) -> tuple[Any, Any]:
    if X.shape[1] > MOST_ENUMERATED_COLUMNS:
        raise ValueError(
            f"X has {X.shape[1]} columns, and sblm_modelsel lists all 2^p subsets only up to "
            f"p = {MOST_ENUMERATED_COLUMNS}. Use sblm_ssvs, which searches them."
        )
    return whiten(X, dtype, names, name)


def sblm_modelsel(
    key: Seed,
    X: Data,
    y: Data,
    *,
    inclusion_prior: tuple[float, float] | float = (1.0, 1.0),
    num_screened: int | None = None,
    num_draws: int = 1000,
    method: str = "refined",
    approx: str = "laplace",
    fixed_x: bool = False,
    fixed_g: bool = False,
    psi: float | None = None,
    support: tuple[float, float] | None = None,
    batch_size: int | None = None,
    progress: bool = False,
) -> SubsetsPosterior:
    """The model of `sblm_ssvs`, by listing all subsets of up to 16 columns. The draws are independent."""
    key = randomness.as_key(key)
    options = Options(
        num_draws, method, approx, fixed_x, fixed_g, batch_size=batch_size, progress=progress
    )
    white, response = assembly.prepare_design(X, y, options, _whiten_few)
    # Slopes are kept for the standardized columns, so that those left out are exactly zero.
    columns = dataclasses.replace(white.columns, whitening=None)
    design = Design(columns, columns.encode(checks.as_matrix(X, "X")), white.ok)
    priors = (
        assembly.checked_psi(psi, design),
        checked_inclusion_prior(inclusion_prior, design.basis.dtype),
    )
    problem = _prepare(design, response, support, num_screened, options)
    most = min(draws_per_batch(len(response), options), default_batch(2 ** design.basis.shape[1]))
    options = dataclasses.replace(options, batch_size=batch_size or most)
    return assembly.deliver(
        _sblm_modelsel(key, problem, white.basis, *priors, options=options), checks.column_names(X)
    )


@compiled_quickly
def _sblm_modelsel(
    key: Key,
    problem: _Problem,
    orthonormal: Array,
    psi: Array,
    inclusion_prior: Any,
    *,
    options: Options,
) -> SubsetsPosterior:
    (n, p), active = orthonormal.shape, problem.design.columns.active
    coordinates = problem.design.basis.T @ orthonormal / n**0.5 + jnp.diag(~active)
    step = SubsetsStep.of(
        orthonormal,
        coordinates,
        active,
        GPrior(psi, n, options.refined, not options.fixed_g),
        inclusion_prior,
    )
    fit, draws = _run("sblm_modelsel", key, problem, step, psi, options)
    included, moments, totals = draws.extra

    def add_batch(start: Array, total: Array) -> Array:
        rows = start * size + jnp.arange(size)
        each = jax.vmap(step.probabilities)(moments[rows], totals[rows])
        return total + (rows < len(totals)).astype(each.dtype) @ each

    size = min(draws_per_batch(n, options), len(totals))
    summed = lax.fori_loop(0, -(-len(totals) // size), add_batch, jnp.zeros(2**p, psi.dtype))
    probabilities = blank_unless(fit.ok, summed / summed.sum())
    members = subset_members(jnp.arange(2**p), p).astype(psi.dtype)
    inclusion = jnp.minimum(probabilities @ members, 1)
    return extend(
        fit,
        SubsetsPosterior,
        inclusion=inclusion,
        included=included,
        subset_probabilities=probabilities,
    )
