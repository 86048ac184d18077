"""The Bayesian bootstrap on its own, for one sample or for groups."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln

from sebr_jax.core import checks, randomness
from sebr_jax.core.batching import default_batch, map_batches, map_rows
from sebr_jax.core.devices import require_memory
from sebr_jax.core.records import blank_unless, record, static
from sebr_jax.core.tracing import compiled, is_traced, namespace
from sebr_jax.core.typing import Array, Bool, Data, Float, Key, Seed
from sebr_jax.transform.draws.weights import exponential_weights

_BORROWED_ROWS = 30
"""By default α = 30·n / n_c, so that a smaller group borrows more."""
_GRID = 2048
"""The posterior of log α is tabulated at this many points."""
_PRIOR_REACH = 8
"""The ends of the grid of log α are set in units of this many of its prior sds."""
_LEAST_LOG_ALPHA = -60
"""This floor on log α keeps α and 1/α within float32."""
_STIRLING_FROM = 10
"""Above this α the log gammas cancel, and Stirling's series takes over."""
_GAMMA_ARRAYS = 16
"""A batch leaves room for this many working arrays of the gamma sampler."""


@record
class BootstrapDraws:
    """Draws of a distribution on the observed values."""

    y: Float[Array, " n"]
    """The observations."""
    weights: Float[Array, "draws ... n"]
    """The mass on each row of y."""
    ok: Bool[Array, ""]
    """False when traced input was invalid."""

    def cdf(self, t: Data) -> Float[Array, "draws ... len"]:
        """Each draw's P(Y ≤ t).

        Args:
            t: Values of y, (len,).

        Returns:
            An array (draws, len); with groups, (draws, groups, len).
        """
        t = checks.as_vector(t, "t")
        checks.require(t == t, t, "t", "It must be a number.")
        return _cdf(self.y, self.weights, t.astype(self.y.dtype))


@record
class GroupedBootstrapDraws(BootstrapDraws):
    """`weights` and `cdf` have an axis for the groups, after the draws."""

    pooled: BootstrapDraws
    """The distribution toward which every group is drawn."""
    concentration: Float[Array, "draws groups"]
    """Each group's α."""
    groups: tuple[Any, ...] = static()
    """The labels along that axis, sorted."""


@compiled
def _cdf(y: Array, weights: Array, t: Array) -> Array:
    def block(t: Array) -> Array:
        return jnp.moveaxis(weights @ (y[:, None] <= t).astype(weights.dtype), -1, 0)

    return jnp.minimum(jnp.moveaxis(map_rows(block, (t,), default_batch(len(y))), 0, -1), 1)


def _checked_sample(y: Data, num_draws: int, num_groups: int) -> Any:
    y = checks.as_vector(y, "y")
    if not len(y):
        raise ValueError("y is empty; pass at least one value.")
    checks.require_finite(y, "y")
    dtype, size = checks.working_dtype(y), checks.as_count(num_draws, "num_draws") * len(y)
    require_memory(
        2 * size * num_groups, dtype, f"{size * num_groups:,} weights", "Lower num_draws."
    )
    if not is_traced(y) and y.min() < y.max():
        checks.warn_if_unrepresentable(y, dtype)
    return y.astype(dtype)


def bayesian_bootstrap(key: Seed, y: Data, *, num_draws: int = 1000) -> BootstrapDraws:
    """Draws of the distribution of y under Rubin's (1981) Bayesian bootstrap.

    Args:
        key: A JAX key of either kind, or an int.
        y: The observations, (n,).
        num_draws: Draws kept.

    Returns:
        Draws with `y`, `weights`, (draws, n), `cdf` and `ok`.

    Examples:
        >>> import sebr_jax as sj
        >>> draws = sj.bayesian_bootstrap(0, [3.0, 1.0, 4.0, 1.5])
        >>> round(float(draws.cdf([2.0]).mean()), 1)
        0.5
    """
    return _pooled(randomness.as_key(key), _checked_sample(y, num_draws, 1), num_draws=num_draws)


@compiled
def _pooled(key: Key, y: Array, *, num_draws: int) -> BootstrapDraws:
    weights = exponential_weights(key, jnp.arange(num_draws), len(y), y.dtype)
    ok = jnp.isfinite(y).all()
    return BootstrapDraws(y, blank_unless(ok, (weights / weights.sum(axis=0)).T), ok)


def hierarchical_bootstrap(
    key: Seed,
    y: Data,
    groups: Data,
    *,
    concentration: Data = None,
    concentration_prior: tuple[float, float] | None = None,
    num_groups: int | None = None,
    num_draws: int = 1000,
) -> GroupedBootstrapDraws:
    """Draws of each group's distribution, F_c ~ DP(α_c·F), with F from the Bayesian bootstrap.

    The method is that of Oganisian, Mitra and Roy. As α → 0 the groups are bootstrapped apart;
    as α grows they all follow F.

    Args:
        key: A JAX key of either kind, or an int.
        y: The observations, (n,).
        groups: A label for each y.
        concentration: α, one number or one per sorted label. By default 30·n / n_c.
        concentration_prior: (shape, rate) of a Gamma prior under which α is sampled instead.
        num_groups: Says that the labels are 0 … num_groups − 1. Needed if they are traced.
        num_draws: Draws kept.

    Returns:
        Draws with `y`, `weights`, (draws, groups, n), `cdf`, `ok`, `groups`, `concentration` and
        `pooled`.
    """
    key, (labels, codes) = randomness.as_key(key), _group_codes(groups, num_groups)
    y = _checked_sample(y, num_draws, len(labels))
    checks.require_same_rows(codes, "groups", y, "y")
    if concentration_prior is not None:
        if concentration is not None or not checks.is_pair(concentration_prior):
            raise ValueError("Pass either concentration, or concentration_prior=(shape, rate).")
        concentration_prior = tuple(
            checks.as_scalar(each, "Each of concentration_prior", y.dtype)
            for each in concentration_prior
        )
    if concentration is not None:
        concentration = checks.as_vector(concentration, "concentration").astype(y.dtype)
        if len(concentration) not in (1, len(labels)):
            raise ValueError(
                f"concentration has {len(concentration)} values for {len(labels)} groups."
            )
        valid = (concentration > 0) & (concentration < np.inf)
        checks.require(valid, concentration, "concentration", "It must be positive and finite.")
    pooled, weights, alpha, ok = _grouped(
        key, y, codes, concentration, concentration_prior, count=len(labels), num_draws=num_draws
    )
    return GroupedBootstrapDraws(
        y=pooled.y, weights=weights, ok=ok, pooled=pooled, concentration=alpha, groups=labels
    )


def _group_codes(groups: Data, num_groups: int | None) -> tuple[tuple[Any, ...], Any]:
    if num_groups is not None:
        codes, count = checks.as_vector(groups, "groups"), checks.as_count(num_groups, "num_groups")
        valid = namespace(codes).isin(codes, np.arange(count))
        checks.require(valid, codes, "groups", f"With num_groups, labels are 0 to {count - 1}.")
        return tuple(range(count)), codes.astype(np.int32)
    if isinstance(groups, jax.Array) and is_traced(groups):
        raise ValueError("groups is traced, so pass num_groups and labels 0 … num_groups − 1.")
    # As objects: among text, NumPy would turn a NaN into the label "nan".
    for row, value in enumerate(np.asarray(groups, object).ravel()):
        if value is None or type(value).__name__ == "NAType" or value != value:
            raise ValueError(f"groups is missing in row {row}; give every row a label.")
    labels, codes = np.unique(np.asarray(groups).ravel(), return_inverse=True)
    return tuple(labels.tolist()), codes.astype(np.int32)


def _sample_concentration(
    key: Key, sizes: Array, prior: tuple[Array, Array], num_draws: int
) -> Array:
    """Draws from p(α | n_c) ∝ prior(α) · α^n_c · Γ(α) / Γ(α + n_c), by its CDF on a grid of log α."""
    shape, rate = prior
    centre = jnp.log(shape / rate)
    spread = _PRIOR_REACH / jnp.sqrt(shape)
    log_alpha = jnp.linspace(
        centre - 2 * spread,
        jnp.log((shape + sizes.max()) / rate) + jnp.log1p(spread**2 + spread),
        _GRID,
    )
    alpha, size = jnp.exp(jnp.maximum(log_alpha, _LEAST_LOG_ALPHA)), sizes[:, None]
    stirling = (
        size
        - (alpha + size - 0.5) * jnp.log1p(size / alpha)
        + (1 / alpha - 1 / (alpha + size)) / 12
    )
    direct = size * jnp.log(alpha) + gammaln(alpha) - gammaln(alpha + size)
    log_prior = shape * log_alpha - rate * alpha
    log_density = log_prior + jnp.where(alpha > _STIRLING_FROM, stirling, direct)
    mass = jax.nn.softmax(log_density, axis=1)
    u = randomness.uniform(key, (len(sizes), num_draws), sizes.dtype)
    levels = jnp.cumsum(mass, axis=1) - mass / 2
    return jnp.exp(jax.vmap(jnp.interp, (0, 0, None))(u, levels, log_alpha)).T


@compiled
def _grouped(
    key: Key, y: Array, codes: Array, fixed: Any, prior: Any, *, count: int, num_draws: int
) -> tuple[Any, ...]:
    pooled_key, alpha_key, gamma_key, boost_key = randomness.split(key, 4)
    member = codes == jnp.arange(count)[:, None]
    sizes, pooled = member.sum(axis=1).astype(y.dtype), _pooled(pooled_key, y, num_draws=num_draws)
    if prior is not None:
        alpha = _sample_concentration(alpha_key, sizes, prior, num_draws)
    else:
        default = _BORROWED_ROWS * len(y) / jnp.maximum(sizes, 1)
        alpha = jnp.broadcast_to(default if fixed is None else fixed, (num_draws, count))

    def draw(index: Array, gamma_key: Key, boost_key: Key) -> Array:
        shape = alpha[index, :, None] * pooled.weights[index] + member
        # Gamma(a) = Gamma(a + 1) · U^(1/a), taken in logs because a can be tiny.
        boost = jnp.log(randomness.uniform(boost_key, shape.shape, y.dtype)) / shape
        log_gamma = jnp.log(randomness.gamma(gamma_key, shape + 1, y.dtype)) + boost
        return jax.nn.softmax(log_gamma, axis=1)

    def batch(ids: Array) -> Array:
        keys = (randomness.keys_for(each, ids) for each in (gamma_key, boost_key))
        return jax.vmap(draw)(ids, *keys)

    weights = map_batches(batch, num_draws, default_batch(_GAMMA_ARRAYS * member.size))
    ok = pooled.ok & member.any(axis=0).all() & (alpha > 0).all() & jnp.isfinite(weights).all()
    return pooled, *blank_unless(ok, (weights, alpha)), ok
