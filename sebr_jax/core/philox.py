"""Philox-4x32-10 (Salmon and others, 2011): four random words from a key and a counter.

It gives the bits of JAX's generator of that name, on the host too, and it can be sharded.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from sebr_jax.core import flow
from sebr_jax.core.tracing import on_host, xp
from sebr_jax.core.typing import Array
from sebr_jax.core.workarounds import wide_product

_ROUNDS = 10
_MULTIPLIERS = 0xD2511F53, 0xCD9E8D57
_KEY_STEPS = 0x9E3779B9, 0xBB67AE85

Words = tuple[Array, Array, Array, Array]


def _round(key: tuple[Array, Array], number: Any, words: Words) -> Words:
    a, b, c, d = words
    first, second = (
        word + xp.multiply(number, np.uint32(step))
        for word, step in zip(key, _KEY_STEPS, strict=True)
    )
    high_a, low_a = wide_product(a, _MULTIPLIERS[0])
    high_c, low_c = wide_product(c, _MULTIPLIERS[1])
    return high_c ^ b ^ first, low_c, high_a ^ d ^ second, low_a


def _unrolled(key: tuple[Array, Array], words: Words) -> Words:
    for number in range(_ROUNDS):
        words = _round(key, np.uint32(number), words)
    return words


def _in_a_loop(key: tuple[Array, Array], words: Words) -> Any:
    def advance(number: Array, state: Array) -> Array:
        return jnp.stack(
            _round(key, number.astype(np.uint32), (state[0], state[1], state[2], state[3]))
        )

    start = jnp.stack(jnp.broadcast_arrays(*words, *key)[: len(words)])
    return tuple(flow.repeat(_ROUNDS, advance, start))


_compiled_unrolled = jax.jit(_unrolled)


def scramble(key: tuple[Array, Array], counter: Words, few: bool = False) -> Words:
    """The words of the key and of the counter broadcast against one another.

    Unrolled rounds run fastest. For `few` words a loop is as good, in a fifth of the kernels.
    """
    if on_host():
        return _unrolled(key, counter)
    return (_in_a_loop if few else _compiled_unrolled)(key, counter)
