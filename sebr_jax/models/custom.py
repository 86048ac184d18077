"""Draws of g for a user's own model."""

import dataclasses
from functools import partial

import jax.numpy as jnp

from sebr_jax.core import checks, flow, randomness
from sebr_jax.core.batching import map_batches
from sebr_jax.core.devices import require_memory
from sebr_jax.core.options import Options
from sebr_jax.core.records import blank_unless, per_draw, record
from sebr_jax.core.settings import usual_promotion
from sebr_jax.core.tracing import is_traced, narrow
from sebr_jax.core.typing import Array, Data, Float, Key, Seed
from sebr_jax.core.workarounds import compiled_quickly
from sebr_jax.engine.costs import Route, require_room
from sebr_jax.engine.paper import Paper
from sebr_jax.engine.refined import Refined
from sebr_jax.engine.sampling import Bootstrap, draws_per_batch
from sebr_jax.posterior.fit import TransformationDraws
from sebr_jax.transform.mixture.distribution import (
    INVALID_CDF,
    DistributionLatent,
    check_distribution,
)
from sebr_jax.transform.mixture.distribution_cdf import Distribution, cdf_of, one_of_stack
from sebr_jax.transform.mixture.estimate import Estimate
from sebr_jax.transform.pilot.kinds import Pilot
from sebr_jax.transform.response.observations import Inputs, read_data

_MEDIAN_SLACK = 0.05
"""A draw's own CDF must be within this of 1/2 at the median that the stack of laws gives for it."""


@record
class SampledTransformation(TransformationDraws):
    """Draws of g on the scale of `latent`."""

    z: Float[Array, "draws n"] = per_draw()
    """The data to regress on in each draw, with tied and censored rows drawn within their interval.

    They follow the ranks. The refined `g` is a smooth curve, which passes near them.
    """


@usual_promotion()
def sample_transformation(
    key: Seed,
    y: Data,
    latent: Distribution,
    num_draws: int = 1000,
    *,
    upper: Data = None,
    weights: Data = None,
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
        latent: A continuous NumPyro distribution with a `cdf`: the law of Z given x_i. With batch
            shape (n,) it is a point estimate. With (draws, n) it is a law for each draw from your
            pilot's posterior, whose uncertainty then passes into z.
        num_draws: Draws kept. With a law for each draw, it is their number.
        upper: For censored rows, (n,): row i lies above y[i] and at or below upper[i].
        weights: How many times each row counts, (n,). Weigh the regression by them too. All copies
            of a row share one z, and a row of weight 0 gets the median of its law.
        method: "refined", or "paper" for the published algorithm.
        fixed_x: Give each x the weight 1/n in place of a bootstrap weight.
        fixed_g: Hold g at its point estimate under each law.
        support: (lower, upper) of y, either of which may be infinite.
        y_type: The values that y can take: "continuous", "count", "levels", or "auto" to choose.
        batch_size: Draws computed at once. It changes the result by rounding only.
        progress: Show a progress bar.

    Returns:
        Draws with `z`, (draws, n), `g`, `g_inv` and `ok`.
    """
    key, given, y = randomness.as_key(key), y, checks.as_vector(y, "y")
    check_distribution(latent, len(y))
    for count in latent.batch_shape[:-1]:
        if num_draws not in (count, Options.num_draws):
            raise ValueError(
                f"latent has {count} laws, but num_draws is {num_draws}; leave it out."
            )
        num_draws = count
    options = Options(num_draws, batch_size, progress, method, fixed_x, fixed_g)
    dtype = checks.working_dtype(y)
    require_room(len(y), 0, Route(is_traced(y), draws_on_host=False), options, dtype)
    task = f"{num_draws:,} draws of z for {len(y):,} rows"
    require_memory(2 * num_draws * len(y), dtype, task, "Lower num_draws.")
    inputs = Inputs({}, given, weights, support, y_type, upper)
    kind = Refined if options.refined else Paper
    algorithm = kind.prepare(read_data(inputs, keep_rows=True), inputs, options)
    result = _sample(key, narrow(algorithm, dtype), latent, options=options)
    if is_traced(result):
        return result
    if not result.ok:
        raise ValueError(INVALID_CDF)
    return dataclasses.replace(result, _transformation=result._g)


@compiled_quickly
def _sample(
    key: Key, algorithm: Paper | Refined, distribution: Distribution, *, options: Options
) -> SampledTransformation:
    response, stacked = algorithm.response, len(distribution.batch_shape) > 1

    def under(law: Distribution) -> tuple[Bootstrap, Estimate, Array]:
        """The draws that a law gives, its estimate of g, and its medians: NaN if it is not valid."""
        latent = DistributionLatent.of(law, response.knots.dtype)
        draws, estimate = algorithm.bootstrap(key, Pilot(latent, None, pool=False), options)
        valid = jnp.isfinite(estimate.g).all() & latent.is_valid()
        return draws, estimate, jnp.where(valid, latent.loc, jnp.nan)

    def drawn(draws: Bootstrap, medians: Array, ids: Array) -> tuple[Array, Array, Array]:
        g, data = draws(ids)
        return g, data.z, jnp.broadcast_to(medians, data.z.shape)

    def under_own_law(number: Array) -> tuple[Array, ...]:
        draws, _, medians = under(one_of_stack(distribution, number))
        return tuple(each[0] for each in drawn(draws, medians, number[None]))

    draws, estimate, medians = under(one_of_stack(distribution, 0) if stacked else distribution)
    g, z, medians = map_batches(
        partial(flow.for_each, under_own_law) if stacked else partial(drawn, draws, medians),
        options.num_draws,
        draws_per_batch(len(medians), options),
        options.progress,
    )
    at_medians = cdf_of(distribution)(medians if stacked else medians[0])
    z = jnp.where(response.weighting.present, z, medians)
    ok = response.ok & (jnp.abs(at_medians - 0.5) < _MEDIAN_SLACK).all() & jnp.isfinite(z).all()
    transformation = algorithm.transformation(estimate, g)
    return SampledTransformation(transformation, jnp.zeros_like(z[:, 0]), ok, blank_unless(ok, z))
