"""Keys and the few random variates that the samplers need.

Keys travel as two plain words and drive JAX's Philox generator, which on CPU runs and compiles
about three times faster than the default one. Each draw's numbers come from its own key, so no
result depends on how draws are batched.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from sebr_jax.core.philox import PORTABLE_PHILOX
from sebr_jax.core.tracing import is_traced
from sebr_jax.core.typing import Array, Float, Int, Key, Seed

GAMMA_UNIFORMS = 16
_STREAMS = {"predict": 2**30, "resample": 2**29, "layout": 2**28, "rows": 2**28 + 1, "pit": 2**27}


def as_key(seed: Seed) -> Key:
    """Accept a typed key, a raw `PRNGKey` or an int. `0` and `jax.random.key(0)` agree."""
    if isinstance(seed, int | np.integer) and not isinstance(seed, bool):
        return np.array(divmod(int(seed) % 2**64, 2**32), np.uint32)  # type: ignore[return-value]
    dtype, shape = getattr(seed, "dtype", None), getattr(seed, "shape", None)
    if isinstance(seed, jax.Array | np.ndarray):
        if jnp.issubdtype(seed.dtype, jax.dtypes.prng_key) and shape == ():
            words = jax.random.key_data(seed)
            return words if words.shape == (2,) else jax.random.bits(seed, (2,), jnp.uint32)
        if dtype == np.uint32 and shape == (2,):
            return seed  # type: ignore[return-value]
        if jnp.issubdtype(seed.dtype, jnp.integer) and shape == ():
            if is_traced(seed):
                return jax.random.key_data(jax.random.key(seed, impl="threefry2x32"))
            return as_key(int(seed))
    found = type(seed).__name__ if shape is None else f"an array of shape {shape} ({dtype})"
    raise ValueError(
        f"key must be one JAX key or an int, not {found}. It is the first argument; "
        "to use a stack of keys, call the function under jax.vmap."
    )


def typed(key: Key) -> Array:
    """The key in the form that `jax.random` takes."""
    return jax.random.wrap_key_data(
        key, impl="philox4x32" if jax.device_count() == 1 else PORTABLE_PHILOX
    )


def split(key: Key, count: int = 2) -> Key:
    return jax.random.key_data(jax.random.split(typed(key), count))


def keys_for(key: Key, ids: Int[Array, " count"]) -> Key:
    """One key per id."""
    return jax.random.key_data(jax.vmap(jax.random.fold_in, (None, 0))(typed(key), ids))


def stream(key: Key, purpose: str) -> Key:
    """A child far from the first few, which fitting uses, so that one key can serve every purpose."""
    return keys_for(key, jnp.array([_STREAMS[purpose]]))[0]


def uniform(key: Key, shape: tuple[int, ...], dtype: Any) -> Array:
    """Uniform on the open interval (0, 1)."""
    return jax.random.uniform(typed(key), shape, dtype) + jnp.finfo(dtype).eps / 2


def uniform_columns(keys: Key, size: int, dtype: Any) -> Float[Array, "size count"]:
    """A column of uniforms for each key."""
    raw = jax.vmap(lambda key: jax.random.uniform(typed(key), (size,), dtype), out_axes=1)(keys)
    return raw + jnp.finfo(dtype).eps / 2


def to_normal(u: Array) -> Array:
    return math.sqrt(2) * lax.erf_inv(2 * u - 1)


def normal(key: Key, shape: tuple[int, ...], dtype: Any) -> Array:
    return to_normal(uniform(key, shape, dtype))


def gamma(key: Key, shape: Array | float, dtype: Any) -> Array:
    return to_gamma(uniform(key, (GAMMA_UNIFORMS, *jnp.shape(shape)), dtype), shape)


def to_gamma(u: Array, shape: Array | float) -> Array:
    """Gamma(shape ≥ 1, rate 1) by Marsaglia and Tsang's rejection method, without a loop.

    Each proposal is accepted with probability above 0.95, so all eight fail less than once in
    1e10 draws. `jax.random.gamma` is exact, but slow to compile and to run.
    """
    d = jnp.asarray(shape, u.dtype) - 1 / 3
    u = u.reshape(2, -1, *d.shape)
    x = to_normal(u[0])
    step = x / jnp.sqrt(9 * d)
    # log of the acceptance ratio; its series avoids a cancellation that grows with the shape.
    closed = jnp.log1p(step) - step + step**2 / 2 - step**3 / 3
    series = step**4 * (-1 / 4 + step * (1 / 5 + step * (-1 / 6 + step / 7)))
    accepted = jnp.log(u[1]) < 3 * d * jnp.where(jnp.abs(step) < 0.03, series, closed)
    first = jnp.argmax(accepted, axis=0)[None]
    return d * jnp.take_along_axis(jnp.where(accepted, 1 + step, 1), first, axis=0)[0] ** 3
