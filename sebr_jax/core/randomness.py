"""Keys and the few random variates that the samplers need.

A key is two plain words, and a stack of keys has them on its last axis. Each draw's numbers come
from its own key, so no result depends on how draws are batched. A plain key draws from Philox,
whose streams are promised to users of the published method; a `QuickKey` draws from SplitMix64.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from sebr_jax.core import special, splitmix
from sebr_jax.core.philox import scramble
from sebr_jax.core.records import record
from sebr_jax.core.scans import is_short
from sebr_jax.core.tracing import is_traced, on_host, xp
from sebr_jax.core.typing import Array, Float, Int, Key, Seed

GAMMA_PROPOSALS = 8
"""Eight proposals, each accepted with a chance above 0.95, all fail once in 1e10 draws."""
_SERIES_BELOW = 0.03
"""For a gamma proposal whose step is smaller than this, four terms of a series give the log
acceptance ratio more exactly than the closed form does in float32."""
_STREAMS = {
    "predict": 2**30,
    "resample": 2**29,
    "layout": 2**28,
    "rows": 2**28 + 1,
    "pit": 2**27,
    "counts": 2**26,
}
"""Each purpose takes the child of a key with this id. Any distinct, large ids would do,
but to change one changes the seeded results."""
_FIRST_CHILD = np.uint32(2**31)
"""The outputs of a `QuickKey` from this number on are its children, and those before its uniforms."""


@record
class QuickKey:
    """A key of the refined method. Every key that is derived from it is one too."""

    words: Array


def as_key(seed: Seed) -> Key:
    """Accept a typed key, a raw `PRNGKey` or an int. `0` and `jax.random.key(0)` agree."""
    if isinstance(seed, int | np.integer) and not isinstance(seed, bool):
        return np.array(divmod(int(seed) % 2**64, 2**32), np.uint32)
    dtype, shape = getattr(seed, "dtype", None), getattr(seed, "shape", None)
    if isinstance(seed, jax.Array | np.ndarray):
        if dtype == np.uint32 and shape == (4,):
            seed, shape = jax.random.wrap_key_data(seed, impl="rbg"), ()  # type: ignore[arg-type]
        if jnp.issubdtype(seed.dtype, jax.dtypes.prng_key) and shape == ():
            words = jax.random.key_data(seed)
            return words if words.shape == (2,) else jax.random.bits(seed, (2,), jnp.uint32)
        if dtype == np.uint32 and shape == (2,):
            return seed
        if jnp.issubdtype(seed.dtype, jnp.integer) and shape == ():
            if is_traced(seed):
                # A negative seed fills the high word with ones, however many bits it came in.
                high = seed >> 32 if seed.itemsize == 8 else -(seed < 0).astype(np.int32)
                return jnp.stack([high.astype(np.uint32), seed.astype(np.uint32)])
            return as_key(int(seed))
    found = type(seed).__name__ if shape is None else f"an array of shape {shape} ({dtype})"
    raise ValueError(
        f"key must be one JAX key or an int, not {found}. It is the first argument; "
        "to use a stack of keys, call the function under jax.vmap."
    )


def keys_for(key: Key, ids: Int[Array, " count"]) -> Key:
    """One key per id, on a new axis before the words."""
    ids = ids.astype(np.uint32)
    if isinstance(key, QuickKey):
        seed = key.words[..., :1], key.words[..., 1:]
        return QuickKey(xp.stack(splitmix.outputs(seed, ids + _FIRST_CHILD), axis=-1))
    zero = xp.zeros((), np.uint32)
    words = scramble((key[..., :1], key[..., 1:]), (zero, zero, zero, ids), few=True)
    return xp.stack(words[:2], axis=-1)


def split(key: Key, count: int = 2) -> tuple[Key, ...]:
    children = keys_for(key, xp.arange(count))
    return tuple(_child(children, number) for number in range(count))


def stream(key: Key, purpose: str) -> Key:
    """A child far from the first few, which fitting uses, so that one key can serve every purpose."""
    return _child(keys_for(key, xp.array([_STREAMS[purpose]])), 0)


def _child(children: Key, number: int) -> Key:
    if isinstance(children, QuickKey):
        return QuickKey(children.words[..., number, :])
    return children[..., number, :]


def _from_word(word: Any, dtype: Any) -> Array:
    """Uniform on the open interval (0, 1), from the 23 bits that float32 can hold."""
    return ((word >> 9).view(np.int32).astype(dtype) + 0.5) * 2.0**-23


def _philox_uniform(first: Array, second: Array, counts: Array, dtype: Any) -> Array:
    """One uniform from each counter; in float64, from 32 bits of one word and 20 of the next."""
    zero = xp.zeros((), np.uint32)
    a, b, c, d = scramble((first, second), (zero, counts, zero, zero))
    if dtype == np.float32:
        return _from_word(a ^ b ^ c ^ d, dtype)
    return a.astype(dtype) * 2.0**-32 + ((b >> 12).astype(dtype) + 0.5) * 2.0**-52


def uniform(key: Key, shape: tuple[int, ...], dtype: Any) -> Array:
    """Uniform on the open interval (0, 1), with the axes of a stack of keys first."""
    size = math.prod(shape)
    if isinstance(key, QuickKey):
        columns = uniform_columns(QuickKey(key.words.reshape(-1, 2)), size, dtype)
        return columns.T.reshape((*key.words.shape[:-1], *shape))
    flat = _philox_uniform(key[..., :1], key[..., 1:], xp.arange(size, dtype=np.uint32), dtype)
    return flat.reshape((*key.shape[:-1], *shape))


def uniform_columns(keys: Key, size: int, dtype: Any) -> Float[Array, "size count"]:
    """A column of uniforms for each key; a longer column begins with a shorter one."""
    counts = xp.arange(size, dtype=np.uint32)[:, None]
    if not isinstance(keys, QuickKey):
        return _philox_uniform(keys[:, 0], keys[:, 1], counts, dtype)
    if not on_host():
        # A short list of rows is a constant, from which XLA need compute nothing.
        rows: Any = np.arange(size, dtype=np.uint32) if is_short(counts[:, 0]) else counts[:, 0]
        return uniform_at(keys, rows, dtype)
    # Two rows share each output, which the host need find only once.
    pairs = splitmix.outputs((keys.words[:, 0], keys.words[:, 1]), counts[: (size + 1) // 2])
    return _from_word(np.stack(pairs, axis=1).reshape(-1, len(keys.words))[:size], dtype)


def uniform_at(keys: QuickKey, rows: Array, dtype: Any) -> Float[Array, "rows count"]:
    """One uniform for each of these rows and each key, whichever other rows are asked for."""
    high, low = splitmix.outputs((keys.words[:, 0], keys.words[:, 1]), rows[:, None] >> 1)
    return _from_word(xp.where(rows[:, None] & 1, low, high), dtype)


def bulk_uniform(
    key: Key, ids: Int[Array, " count"], size: int, dtype: Any
) -> Float[Array, "size count"]:
    """A column for each id. From Philox all four words of a counter are used, which is quicker."""
    if isinstance(key, QuickKey):
        return uniform_columns(keys_for(key, ids), size, dtype)
    counts, zero = xp.arange(-(-size // 4), dtype=np.uint32), xp.zeros((), np.uint32)
    counter = counts[:, None], zero, ids.astype(np.uint32), xp.ones((), np.uint32)
    words = xp.stack(scramble((key[..., :1], key[..., 1:]), counter), axis=1)
    return _from_word(words.reshape(-1, len(ids))[:size], dtype)


def normal(key: Key, shape: tuple[int, ...], dtype: Any) -> Array:
    return special.ndtri(uniform(key, shape, dtype))


def gamma(key: Key, shape: Array | float, dtype: Any) -> Array:
    """One variate for each `shape`, from one key; or from a stack of keys, one for each key."""
    u = xp.moveaxis(
        uniform(key, (2 * GAMMA_PROPOSALS, *np.shape(shape)), dtype), -1 - np.ndim(shape), 0
    )
    return to_gamma(special.ndtri(u[:GAMMA_PROPOSALS]), u[GAMMA_PROPOSALS:], shape)


def to_gamma(
    normals: Float[Array, "proposals ..."], u: Float[Array, "proposals ..."], shape: Array | float
) -> Array:
    """Gamma(shape ≥ 1, rate 1) by Marsaglia and Tsang's rejection method, without a loop.

    Each proposal takes a normal and a uniform; if all fail, the result is shape − 1/3. `jax.random.gamma`
    is exact, but slow to compile and to run.
    """
    d = xp.asarray(shape, u.dtype) - 1 / 3
    step = normals / xp.sqrt(9 * d)
    # log of the acceptance ratio; its series avoids a cancellation that grows with the shape.
    square = step * step
    closed = xp.log1p(step) - step + square / 2 - square * step / 3
    series = square * square * (-1 / 4 + step * (1 / 5 + step * (-1 / 6 + step / 7)))
    accepted = xp.log(u) < 3 * d * xp.where(xp.abs(step) < _SERIES_BELOW, series, closed)
    number = xp.arange(len(step), dtype=np.int32).reshape(-1, *[1] * (step.ndim - 1))
    first = xp.where(accepted, number, len(step)).min(axis=0)
    root = 1 + xp.where(number == first, step, 0).sum(axis=0)
    return d * root * root * root
