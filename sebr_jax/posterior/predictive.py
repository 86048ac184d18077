"""The methods that need no search or quadrature: draws, the CDF, the density, and g itself."""

import functools
import sys
from typing import ClassVar

import jax
import numpy as np

from sebr_jax.core import flow, randomness, special
from sebr_jax.core.derivatives import constant_if_infinite
from sebr_jax.core.records import record
from sebr_jax.core.tracing import namespace, on_host_if_concrete, xp
from sebr_jax.core.typing import Array, Float, Key
from sebr_jax.posterior.law import Block, Law
from sebr_jax.posterior.streaming import Method, run
from sebr_jax.transform.curve.transformation import Transformation
from sebr_jax.transform.curve.warped import y_type_of
from sebr_jax.transform.numerics.noise import Noise, NormalNoise
from sebr_jax.transform.numerics.normal import FAR
from sebr_jax.transform.response.y_type import ROUNDED

FEW_INVERSES = 2**17
"""Up to this many values of g⁻¹ are left to NumPy, which finds them in about 30 ms."""
FEW_IMAGES = 2**20
"""Up to this many values of g, which need no search in each draw, are left to NumPy: about 30 ms of work."""
_ROUNDINGS, _LEAST_EDGE = 4, 0.25
"""A jump of g must exceed 4 machine epsilons of its value, which counts as at least 0.25.
A value takes a few roundings, and one near zero has those of the larger terms that made it."""


def _sample(block: Block, _: None, keys: Key) -> Float[Array, "draws m"]:
    u = randomness.uniform_columns(keys, block.loc.shape[1], block.loc.dtype)
    noise = xp.asarray(block.scale).T * block.noise.from_uniform(u.T).T
    return block.transformation.inverse(block.loc.T + noise)


@on_host_if_concrete
def _row_keys(key: Key, *, count: int) -> Key:
    return randomness.keys_for(randomness.stream(key, "predict"), xp.arange(count))


def row_keys(key: Key, count: int) -> Key:
    if jax.export.is_symbolic_dim(count):
        # The host cannot count such rows, so the key must be traced.
        key = jax.lax.optimization_barrier(key)
    return _row_keys(key, count=count)


def sample(law: Law, features: Array, keys: Key) -> Float[Array, "draws m"]:
    return run(Method(_sample, FEW_INVERSES), law, features, keys)


def _at_location(block: Block, _: None) -> Float[Array, "draws m"]:
    return block.transformation.inverse(block.loc.T)


def at_location(law: Law, features: Array) -> Float[Array, "draws m"]:
    """g⁻¹ where the noise is zero."""
    return run(Method(_at_location, 4 * FEW_INVERSES), law, features)


def standardized(block: Block, edge: Float[Array, "draws m"]) -> Float[Array, "m draws"]:
    return special.standard_score(edge.T, block.loc, block.scale)


def _each_cdf(block: Block, strict: Array, y: Array) -> Float[Array, "draws m"]:
    image = block.transformation.forward(y)
    edge = standardized(block, xp.where(strict, image.lower, image.upper))
    return xp.where(xp.isnan(y)[:, None], np.nan, block.noise.tail(edge, xp.array(False))).T


def _cdf(block: Block, strict: Array, y: Array) -> Float[Array, " m"]:
    return xp.minimum(_each_cdf(block, strict, y).T.mean(axis=1), 1)


def cdf(
    law: Law, features: Array, y: Array, *, strict: bool = False, per_draw: bool = False
) -> Array:
    method = Method(_each_cdf if per_draw else _cdf, FEW_IMAGES)
    return run(method, law, features, y, shared=np.bool_(strict))


def log_mass(noise: Noise, a: Array, b: Array) -> Array:
    """log P(a < ε ≤ b), from the tail that is nearer."""
    upper = a > -b
    near = noise.log_tail(xp.where(upper, a, b), upper)
    far = constant_if_infinite(noise.log_tail(xp.where(upper, b, a), upper))
    log_ratio = xp.where(far < near, far - near, 0)
    return xp.where(a < b, near + xp.log(-xp.expm1(log_ratio)), -np.inf)


def _as_recorded(transformation: Transformation, y: Array) -> Array:
    """Where y was rounded, a value with more digits is scored by the cell that holds it."""
    y_type = y_type_of(transformation)
    return y if y_type is None else xp.where(y_type.kind == ROUNDED, y_type.nearest(y), y)


def _jumps(lower: Float[Array, "draws m"], upper: Float[Array, "draws m"]) -> Array:
    """Where g jumps. A compiler may round two equal edges differently, and that is no jump."""
    size = xp.clip(xp.minimum(xp.abs(lower), xp.abs(upper)).mean(axis=0), _LEAST_EDGE, FAR)
    return (upper - lower).mean(axis=0) > _ROUNDINGS * np.finfo(upper.dtype).eps * size


def each_log_prob(block: Block, _: None, y: Array) -> Float[Array, "draws m"]:
    image = block.transformation.forward(_as_recorded(block.transformation, y))
    a, b = standardized(block, image.lower), standardized(block, image.upper)
    log_density = block.noise.log_pdf(b) + image.log_slope.T - xp.log(block.scale)
    log_density = xp.where(xp.isfinite(b), log_density, -np.inf)
    at_atom = _jumps(image.lower, image.upper)
    if image.narrow is not None:
        at_atom = at_atom & ~image.narrow
    if any(np.ndim(leaf) for leaf in jax.tree.leaves(block.noise)):  # each row has its own noise
        each = xp.where(at_atom[:, None], log_mass(block.noise, a, b), log_density)
    else:
        each = flow.replace_rows(
            log_density, at_atom, functools.partial(log_mass, block.noise), a, b
        )
    return xp.where(xp.isnan(y)[:, None], np.nan, constant_if_infinite(each)).T


def _log_prob(block: Block, _: None, y: Array) -> Float[Array, " m"]:
    return special.log_mean_exp(each_log_prob(block, None, y).T, axis=1)


def log_prob(law: Law, features: Array, y: Array, *, per_draw: bool = False) -> Array:
    return run(Method(each_log_prob if per_draw else _log_prob, FEW_IMAGES), law, features, y)


@record
class _Origin:
    """Stands for a predictor at x = 0, which is where g is reported."""

    portable: ClassVar[bool] = True
    offset: Float[Array, " draws"]

    @property
    def num_draws(self) -> int:
        return len(self.offset)

    def locate(self, zeros: Float[Array, "m 1"]) -> tuple[Array, Array]:
        return zeros - self.offset, xp.ones((), zeros.dtype)


def _at_origin(
    method: Method, transformation: Transformation, offset: Array, ok: Array, values: Array
) -> Array:
    law = Law(transformation, _Origin(offset), NormalNoise(), ok)  # type: ignore[arg-type]
    origins = namespace(values).zeros((values.shape[0], 1), values.dtype)
    return run(method, law, origins, values)


def _g(block: Block, _: None, t: Array) -> Float[Array, "draws m"]:
    return xp.where(xp.isnan(t), np.nan, block.transformation.forward(t).value - block.loc.T)


def g(transformation: Transformation, offset: Array, ok: Array, t: Array) -> Array:
    return _at_origin(Method(_g, FEW_IMAGES), transformation, offset, ok, t)


def _g_inv(block: Block, _: None, z: Float[Array, "m draws"]) -> Float[Array, "draws m"]:
    return xp.where(xp.isnan(z.T), np.nan, block.transformation.inverse((z + block.loc).T))


def g_inv(transformation: Transformation, offset: Array, ok: Array, z: Array) -> Array:
    rows = namespace(z).atleast_2d(z).T
    return _at_origin(Method(_g_inv, 4 * FEW_INVERSES), transformation, offset, ok, rows)


def _location(block: Block, _: None) -> Array:
    return block.loc.T


def locations(law: Law, features: Array) -> Float[Array, "draws m"]:
    """They are one product, which NumPy makes as quickly as a compiled program at any size."""
    return run(Method(_location, host_elements=sys.maxsize), law, features)
