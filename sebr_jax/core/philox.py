"""Philox-4x32-10 (Salmon and others, 2011): four random words from a key and a counter.

It gives the bits of JAX's generator of that name, on the host too, and it can be sharded.
"""

import jax
import numpy as np

from sebr_jax.core.tracing import on_host
from sebr_jax.core.typing import Array
from sebr_jax.core.workarounds import wide_product

_ROUNDS = 10
_MULTIPLIERS = 0xD2511F53, 0xCD9E8D57
_KEY_STEPS = 0x9E3779B9, 0xBB67AE85

Words = tuple[Array, Array, Array, Array]


def _rounds(key: tuple[Array, Array], counter: Words) -> Words:
    a, b, c, d = counter
    for number in range(_ROUNDS):
        first, second = (
            word + np.uint32(number * step % 2**32)
            for word, step in zip(key, _KEY_STEPS, strict=True)
        )
        high_a, low_a = wide_product(a, _MULTIPLIERS[0])
        high_c, low_c = wide_product(c, _MULTIPLIERS[1])
        a, b, c, d = high_c ^ b ^ first, low_c, high_a ^ d ^ second, low_a
    return a, b, c, d


_traced_rounds = jax.jit(_rounds)


def scramble(key: tuple[Array, Array], counter: Words) -> Words:
    """The words of the key and of the counter broadcast against one another."""
    return (_rounds if on_host() else _traced_rounds)(key, counter)
