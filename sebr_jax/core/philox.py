"""Philox-4x32-10 (Salmon and others, 2011), bit for bit as JAX's, for sharded programs.

JAX's own uses the high half of a product, an operation that jaxlib 0.10 cannot partition.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.random import define_prng_impl

from sebr_jax.core.typing import Array

_MULTIPLIERS = 0xD2511F53, 0xCD9E8D57
_KEY_STEPS = np.array([0x9E3779B9, 0xBB67AE85], np.uint32)


def _product(word: Array, constant: int) -> tuple[Array, Array]:
    """The high and low words, by long multiplication in 16-bit digits."""
    high, low = np.uint32(constant >> 16), np.uint32(constant & 0xFFFF)
    middle = (word >> 16) * low + (((word & 0xFFFF) * low) >> 16)
    carry = ((word & 0xFFFF) * high + (middle & 0xFFFF)) >> 16
    return (word >> 16) * high + (middle >> 16) + carry, word * np.uint32(constant)


@jax.jit
def _scramble(key: Array, words: tuple[Array, ...]) -> tuple[Array, ...]:
    def one_round(number: Array, words: tuple[Array, ...]) -> tuple[Array, ...]:
        now = key + number * _KEY_STEPS
        first, second = _product(words[0], _MULTIPLIERS[0]), _product(words[2], _MULTIPLIERS[1])
        return second[0] ^ words[1] ^ now[0], second[1], first[0] ^ words[3] ^ now[1], first[1]

    return lax.fori_loop(np.uint32(0), np.uint32(10), one_round, words)


def _counters(shape: tuple[int, ...]) -> Array:
    return jnp.arange(math.prod(shape), dtype=jnp.uint32).reshape(shape)


def _fold_in(key: Array, data: Array | int) -> Array:
    word = jnp.asarray(data, jnp.uint32)
    return jnp.stack(_scramble(key, (0 * word, 0 * word, 0 * word, word))[:2], axis=-1)


def _random_bits(key: Array, width: int, shape: tuple[int, ...]) -> Array:
    count = _counters(shape)
    a, b, c, d = _scramble(key, (0 * count, count, 0 * count, 0 * count))
    return a.astype(jnp.uint64) << 32 | b if width == 64 else a ^ b ^ c ^ d


PORTABLE_PHILOX = define_prng_impl(
    key_shape=(2,),
    seed=lambda seed: jax.random.key_data(jax.random.key(seed, impl="philox4x32")),
    split=lambda key, shape: _fold_in(key, _counters(shape)),
    random_bits=_random_bits,
    fold_in=_fold_in,
    name="portable_philox",
    tag="pphx",
)
