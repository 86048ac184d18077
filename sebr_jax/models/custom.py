"""Draws of g for a user's own model."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from sebr_jax.core import checks, randomness
from sebr_jax.core.batching import map_batches
from sebr_jax.core.devices import require_memory
from sebr_jax.core.options import Options
from sebr_jax.core.records import blank_unless, per_draw, record
from sebr_jax.core.tracing import is_traced, narrow
from sebr_jax.core.typing import Array, Data, Float, Key, Seed
from sebr_jax.core.workarounds import compiled_quickly
from sebr_jax.models.links import plan_bootstrap
from sebr_jax.models.sampling import draws_per_batch, require_room_for_draws
from sebr_jax.posterior.fit import TransformationDraws
from sebr_jax.transform.observations import read_data
from sebr_jax.transform.pilot import Pilot
from sebr_jax.transform.response import Response, prepare_response
from sebr_jax.transform.search import bisect

_LEVELS = np.array([1e-7, 0.25, 0.5, 0.75, 1 - 1e-6])


@record
class SampledTransformation(TransformationDraws):
    """Draws of g on the scale of `latent`."""

    z: Float[Array, "draws n"] = per_draw()
    """The data to regress on in each draw: g(y), with tied rows drawn within their interval."""


@record
class _DistributionLatent:
    """A NumPyro distribution as mixture components, through its `cdf` alone."""

    distribution: Any
    quantiles: Float[Array, "levels n"]

    @classmethod
    def of(cls, distribution: Any, dtype: Any) -> "_DistributionLatent":
        # Bisection on an arcsinh scale finds a quantile of any size without being given a bracket.
        levels, far = (
            _LEVELS.astype(dtype)[:, None],
            jnp.full((5, *distribution.batch_shape), 40, dtype),
        )
        warped = bisect(lambda x: _cdf(distribution, jnp.sinh(x)) < levels, -far, far, 32)
        return cls(distribution, jnp.sinh(warped))

    @property
    def loc(self) -> Array:
        return self.quantiles[2]

    def resolution(self) -> Array:
        return jnp.diff(self.quantiles[1:4], axis=0).min()

    def reach(self) -> tuple[Array, Array]:
        return self.quantiles[0].min(), self.quantiles[-1].max()

    def tail(self, t: Array, upper: Array) -> Array:
        below = _cdf(self.distribution, jnp.broadcast_to(t, (len(t), len(self.loc))))
        return jnp.where(upper, 1 - below, below)

    def truncated_quantile(self, u: Array, lower: Array, upper: Array) -> Array:
        lower = jnp.where(jnp.isinf(lower), jnp.minimum(self.quantiles[0], upper), lower)
        upper = jnp.where(jnp.isinf(upper), jnp.maximum(self.quantiles[-1], lower), upper)
        below, above = (_cdf(self.distribution, edge) for edge in (lower, upper))
        level, unit = below + u * (above - below), self.quantiles[3] - self.quantiles[1]

        def unwarp(x: Array) -> Array:
            return self.loc + unit * jnp.sinh(x)

        low, high = (jnp.arcsinh((edge - self.loc) / unit) for edge in (lower, upper))
        drawn = unwarp(bisect(lambda x: _cdf(self.distribution, unwarp(x)) < level, low, high, 16))
        # Where the CDF cannot resolve the interval, its mass is at the edge nearer the middle.
        return jnp.clip(jnp.where(above > below, drawn, self.loc), lower, upper)


def _cdf(distribution: Any, t: Array) -> Array:
    """The CDF on the whole line; NumPyro's is undefined outside the support."""
    lower = getattr(distribution.support, "lower_bound", -jnp.inf)
    upper = getattr(distribution.support, "upper_bound", jnp.inf)
    inside = distribution.cdf(jnp.clip(t, lower, upper)).astype(t.dtype)
    return jnp.where(t <= lower, 0, jnp.where(t >= upper, 1, inside))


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
        num_draws=num_draws,
        method=method,
        fixed_x=fixed_x,
        fixed_g=fixed_g,
        batch_size=batch_size,
        progress=progress,
    )
    _check_latent(latent, len(y))
    dtype = checks.working_dtype(y)
    require_room_for_draws(len(y), 0, options, dtype)
    task = f"{num_draws:,} draws of z for {len(y):,} rows"
    require_memory(2 * num_draws * len(y), dtype, task, "Lower num_draws.")
    response = prepare_response(read_data({}, y).observations, support, dtype, options.refined)
    result = _sample(key, narrow(response, dtype), latent, options=options)
    if not is_traced(result) and not result.ok:
        raise ValueError("The cdf of latent is not valid. Check that its parameters are finite.")
    return result


def _check_latent(latent: Any, n: int) -> None:
    from numpyro.distributions import Distribution

    if not isinstance(latent, Distribution):
        raise ValueError(f"latent must be a NumPyro distribution, not {type(latent).__name__}.")
    if latent.batch_shape != (n,) or latent.event_shape:
        raise ValueError(
            f"latent must have batch shape ({n},), one scalar law for each y, but has batch shape "
            f"{latent.batch_shape} and event shape {latent.event_shape}."
        )
    if latent.support.is_discrete or type(latent).cdf is Distribution.cdf:
        raise ValueError(
            f"latent must be continuous and have a cdf; {type(latent).__name__} is not."
        )


@compiled_quickly
def _sample(
    key: Key, response: Response, distribution: Any, *, options: Options
) -> SampledTransformation:
    latent = _DistributionLatent.of(distribution, response.knots.dtype)
    bootstrap, estimate = plan_bootstrap(key, response, Pilot(latent, ties=latent), options)
    batch_size = draws_per_batch(len(latent.loc), options)

    def batch(ids: Array) -> tuple[Array, Array]:
        g, data = bootstrap(ids)
        return g, data.z

    g, z = map_batches(batch, options.num_draws, batch_size, options.progress)
    valid = jnp.isfinite(bootstrap.table.tails).all() & (latent.resolution() > 0)
    ok = response.ok & valid & jnp.isfinite(z).all()
    transformation = estimate.transformation(response, g)
    return SampledTransformation(transformation, jnp.zeros_like(z[:, 0]), ok, blank_unless(ok, z))
