"""Draws of g for a user's own model."""

import dataclasses
from typing import Any, cast

import jax.numpy as jnp

from sebr_jax.core import checks, randomness
from sebr_jax.core.batching import map_batches
from sebr_jax.core.derivatives import forbid_derivatives
from sebr_jax.core.devices import require_memory
from sebr_jax.core.options import Options
from sebr_jax.core.records import blank_unless, per_draw, record
from sebr_jax.core.tracing import is_traced, narrow
from sebr_jax.core.typing import Array, Data, Float, Key, Seed
from sebr_jax.core.workarounds import compiled_quickly
from sebr_jax.engine.costs import Route, require_room
from sebr_jax.engine.paper import Paper
from sebr_jax.engine.refined import Refined
from sebr_jax.engine.sampling import draws_per_batch
from sebr_jax.posterior.fit import TransformationDraws
from sebr_jax.transform.draws.z import LatentData
from sebr_jax.transform.mixture.distribution import (
    INVALID_CDF,
    DistributionLatent,
    check_distribution,
)
from sebr_jax.transform.pilot.kinds import Pilot
from sebr_jax.transform.response.observations import Inputs, read_data


@record
class SampledTransformation(TransformationDraws):
    """Draws of g on the scale of `latent`."""

    z: Float[Array, "draws n"] = per_draw()
    """The data to regress on in each draw, with tied rows drawn within their interval.

    They follow the ranks. The refined `g` is a smooth curve, which passes near them.
    """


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
    y_type: str = "auto",
    batch_size: int | None = None,
    progress: bool = False,
) -> SampledTransformation:
    """Draw g = F_Z⁻¹ ∘ F_Y for any model, given the law of each latent z.

    Regress on each row of the result's `z`, with a free intercept and scale, and map latent
    predictions back with its `g_inv`.

    Args:
        key: A JAX key of either kind, or an int.
        y: The response, (n,).
        latent: A continuous NumPyro distribution with batch shape (n,) and a `cdf`: the law of Z
            given x_i under your pilot posterior.
        num_draws: Draws kept.
        method: "refined", or "paper" for the published algorithm.
        fixed_x: Give each x the weight 1/n in place of a bootstrap weight.
        fixed_g: Hold g at its point estimate.
        support: (lower, upper) of y, either of which may be infinite.
        y_type: The values that y can take: "continuous", "count", "levels", or "auto" to choose.
        batch_size: Draws computed at once. It changes the result by rounding only.
        progress: Show a progress bar.

    Returns:
        Draws with the members `z`, (draws, n), `g`, `g_inv` and `ok`.
    """
    key, y = randomness.as_key(key), checks.as_vector(y, "y")
    options = Options(num_draws, batch_size, progress, method, fixed_x, fixed_g)
    check_distribution(latent, len(y))
    dtype = checks.working_dtype(y)
    require_room(len(y), 0, Route(is_traced(y), draws_on_host=False), options, dtype)
    task = f"{num_draws:,} draws of z for {len(y):,} rows"
    require_memory(2 * num_draws * len(y), dtype, task, "Lower num_draws.")
    inputs = Inputs({}, y, support=support, y_type=y_type)
    forbid_derivatives(inputs, latent)
    kind = Refined if options.refined else Paper
    algorithm = kind.prepare(read_data(inputs), inputs, options)
    result = _sample(key, narrow(algorithm, dtype), latent, options=options)
    if is_traced(result):
        return result
    if not result.ok:
        raise ValueError(INVALID_CDF)
    return dataclasses.replace(result, _transformation=result._g)


@compiled_quickly
def _sample(
    key: Key, algorithm: Paper | Refined, distribution: Any, *, options: Options
) -> SampledTransformation:
    latent = DistributionLatent.of(distribution, algorithm.response.knots.dtype)
    draws, estimate = algorithm.bootstrap(key, Pilot(latent, None), options)
    batch_size = draws_per_batch(len(latent.loc), options)

    def batch(ids: Array) -> tuple[Array, Array]:
        g, data = draws(ids)
        return g, cast(LatentData, data).z

    g, z = map_batches(batch, options.num_draws, batch_size, options.progress)
    valid = jnp.isfinite(estimate.g).all() & latent.is_valid()
    ok = algorithm.response.ok & valid & jnp.isfinite(z).all()
    transformation = algorithm.transformation(estimate, g)
    return SampledTransformation(transformation, jnp.zeros_like(z[:, 0]), ok, blank_unless(ok, z))
