"""Draws of g for a user's own model."""

from typing import Any

import jax.numpy as jnp

from sebr_jax.core import checks, randomness
from sebr_jax.core.batching import map_batches
from sebr_jax.core.memory import require_memory
from sebr_jax.core.options import Options
from sebr_jax.core.records import blank_unless, per_draw, record
from sebr_jax.core.tracing import compiled_quickly, is_traced
from sebr_jax.core.typing import Array, Data, Float, Key, Seed
from sebr_jax.posterior import TransformationDraws
from sebr_jax.transform.distribution import INVALID_CDF, DistributionLatent, check_distribution
from sebr_jax.transform.draws import Bootstrap, draws_per_batch, require_room_for_draws
from sebr_jax.transform.pilot import Pilot
from sebr_jax.transform.response import Response, prepare_response
from sebr_jax.transform.transformation import KnotTransformation


@record
class SampledTransformation(TransformationDraws):
    """Draws of g on the scale of `latent`."""

    z: Float[Array, "draws n"] = per_draw()
    """The data to regress on in each draw: g(y), with tied rows drawn within their interval."""


def sample_transformation(
    key: Seed,
    y: Data,
    latent: Any,
    num_draws: int = 1000,
    *,
    method: str = "refined",
    fixed_x: bool = False,
    fixed_g: bool = False,
    support: tuple[float, float] | None = None,
    batch_size: int | None = None,
    progress: bool = False,
) -> SampledTransformation:
    """Draw g = F_Z⁻¹ ∘ F_Y for any model, given the law of each latent z.

    Regress on each row of the result's `z`, with a free intercept and scale, and map latent
    predictions back with its `g_inv`.

    Args:
        latent: A continuous NumPyro distribution with batch shape (n,) and a `cdf`: the law of Z
            given x_i under your pilot posterior.

    The other arguments are those of `sblm`.
    """
    key, y = randomness.as_key(key), checks.as_vector(y, "y")
    options = Options(
        num_draws, method, "laplace", fixed_x, fixed_g, batch_size=batch_size, progress=progress
    )
    check_distribution(latent, len(y))
    dtype = checks.working_dtype(y)
    require_room_for_draws(len(y), 0, options, dtype)
    task = f"{num_draws:,} draws of z for {len(y):,} rows"
    require_memory(2 * num_draws * len(y), dtype, task, "Lower num_draws.")
    result = _sample(
        key, prepare_response(y, support, dtype, options.refined), latent, options=options
    )
    if not is_traced(result) and not result.ok:
        raise ValueError(INVALID_CDF)
    return result


@compiled_quickly
def _sample(
    key: Key, response: Response, distribution: Any, *, options: Options
) -> SampledTransformation:
    latent = DistributionLatent.of(distribution, response.knots.dtype)
    pilot = Pilot(latent, ties=latent, grid=latent.grid())
    bootstrap = Bootstrap(key, response.ranks, pilot, options)
    batch_size = draws_per_batch(len(latent.loc), options)
    knots, z = map_batches(bootstrap, options.num_draws, batch_size, options.progress)
    valid = jnp.isfinite(bootstrap.table.tails).all() & latent.is_valid()
    ok = response.ok & valid & jnp.isfinite(z).all()
    transformation = KnotTransformation.through(response, knots)
    return SampledTransformation(transformation, jnp.zeros_like(z[:, 0]), ok, blank_unless(ok, z))
