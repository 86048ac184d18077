"""Keys and the few random variates that the samplers need.

A key is two plain words, and a stack of keys has them on its last axis. Each draw's numbers come
from its own key, so no result depends on how draws are batched.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from sebr_jax.core import special
from sebr_jax.core.philox import Words, scramble
from sebr_jax.core.tracing import is_traced, xp
from sebr_jax.core.typing import Array, Float, Int, Key, Seed

GAMMA_UNIFORMS = 16
"""Eight proposals, each accepted with a chance above 0.95, all fail once in 1e10 draws."""
_SERIES_BELOW = 0.03
"""Below this step, four terms of a series are more exact than the closed form in float32."""
_STREAMS = {
    "predict": 2**30,
    "resample": 2**29,
    "layout": 2**28,
    "rows": 2**28 + 1,
    "pit": 2**27,
    "counts": 2**26,
}
"""Any distinct, large ids would do; to change one changes the seeded results."""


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


def keys_for(key: Key, ids: Int[Array, " count"]) -> Key:
    """One key per id, on a new axis before the words."""
    zero = xp.zeros((), np.uint32)
    words = scramble((key[..., :1], key[..., 1:]), (zero, zero, zero, ids.astype(np.uint32)))
    return xp.stack(words[:2], axis=-1)


def split(key: Key, count: int = 2) -> tuple[Key, ...]:
    children = keys_for(key, xp.arange(count))
    return tuple(children[..., number, :] for number in range(count))


def stream(key: Key, purpose: str) -> Key:
    """A child far from the first few, which fitting uses, so that one key can serve every purpose."""
    return keys_for(key, xp.array([_STREAMS[purpose]]))[..., 0, :]


def _words(first: Array, second: Array, counts: Array) -> Words:
    zero = xp.zeros((), np.uint32)
    return scramble((first, second), (zero, counts, zero, zero))


def _from_word(word: Array, dtype: Any) -> Array:
    """Uniform on the open interval (0, 1), from the 23 bits that float32 can hold."""
    return ((word >> 9).view(np.int32).astype(dtype) + 0.5) * 2.0**-23


def _from_words(words: Words, dtype: Any) -> Array:
    """One uniform from each counter; in float64, from 32 bits of one word and 20 of the next."""
    a, b, c, d = words
    if dtype == np.float32:
        return _from_word(a ^ b ^ c ^ d, dtype)
    return a.astype(dtype) * 2.0**-32 + ((b >> 12).astype(dtype) + 0.5) * 2.0**-52


def uniform(key: Key, shape: tuple[int, ...], dtype: Any) -> Array:
    """Uniform on the open interval (0, 1), with the axes of a stack of keys first."""
    counts = xp.arange(math.prod(shape), dtype=np.uint32)
    flat = _from_words(_words(key[..., :1], key[..., 1:], counts), dtype)
    return flat.reshape((*key.shape[:-1], *shape))


def uniform_columns(keys: Key, size: int, dtype: Any) -> Float[Array, "size count"]:
    """A column of uniforms for each key; a longer column begins with a shorter one."""
    counts = xp.arange(size, dtype=np.uint32)
    return _from_words(_words(keys[:, 0], keys[:, 1], counts[:, None]), dtype)


def _packed(key: Key, ids: Array, size: int, dtype: Any) -> list[Array]:
    """Four arrays of uniforms, of which any size takes a quarter of its rows from each."""
    counts, zero = xp.arange(-(-size // 4), dtype=np.uint32), xp.zeros((), np.uint32)
    counter = counts[:, None], zero, ids.astype(np.uint32), xp.ones((), np.uint32)
    return [_from_word(word, dtype) for word in scramble((key[..., :1], key[..., 1:]), counter)]


def _interleaved(parts: list[Array], size: int) -> Array:
    return xp.stack(parts, axis=1).reshape(-1, parts[0].shape[1])[:size]


def bulk_uniform(
    key: Key, ids: Int[Array, " count"], size: int, dtype: Any
) -> Float[Array, "size count"]:
    """A column for each id. All four words of a counter are used, which is four times quicker."""
    return _interleaved(_packed(key, ids, size, dtype), size)


def bulk_normal(
    key: Key, ids: Int[Array, " count"], size: int, dtype: Any
) -> Float[Array, "size count"]:
    """By Box and Muller's method, which in NumPy is ten times quicker than a normal quantile."""
    a, b, c, d = _packed(key, ids, size, dtype)
    parts = []
    for for_radius, for_angle in ((a, b), (c, d)):
        radius, angle = xp.sqrt(-2 * xp.log(for_radius)), 2 * math.pi * for_angle
        parts += [radius * xp.cos(angle), radius * xp.sin(angle)]
    return _interleaved(parts, size)


def to_normal(u: Array) -> Array:
    return math.sqrt(2) * special.erfinv(2 * u - 1)


def normal(key: Key, shape: tuple[int, ...], dtype: Any) -> Array:
    return to_normal(uniform(key, shape, dtype))


def gamma(key: Key, shape: Array | float, dtype: Any) -> Array:
    """One variate for each `shape`, from one key; or from a stack of keys, one for each key."""
    u = uniform(key, (GAMMA_UNIFORMS, *np.shape(shape)), dtype)
    return to_gamma(xp.moveaxis(u, key.ndim - 1, 0), shape)


def to_gamma(u: Float[Array, "uniforms ..."], shape: Array | float) -> Array:
    """Gamma(shape ≥ 1, rate 1) by Marsaglia and Tsang's rejection method, without a loop.

    Each proposal takes two uniforms; if all fail, the result is shape − 1/3. `jax.random.gamma`
    is exact, but slow to compile and to run.
    """
    d = xp.asarray(shape, u.dtype) - 1 / 3
    for_proposals, for_tests = u[: len(u) // 2], u[len(u) // 2 :]
    step = to_normal(for_proposals) / xp.sqrt(9 * d)
    # log of the acceptance ratio; its series avoids a cancellation that grows with the shape.
    square = step * step
    closed = xp.log1p(step) - step + square / 2 - square * step / 3
    series = square * square * (-1 / 4 + step * (1 / 5 + step * (-1 / 6 + step / 7)))
    accepted = xp.log(for_tests) < 3 * d * xp.where(xp.abs(step) < _SERIES_BELOW, series, closed)
    root = xp.ones_like(step[0])
    for number in reversed(range(len(step))):
        root = xp.where(accepted[number], 1 + step[number], root)
    return d * root * root * root
