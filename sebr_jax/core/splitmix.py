"""SplitMix64 (Steele, Lea and Flood, 2014): 64 random bits from a seed and a counter.

It takes a tenth of the operations of Philox, which keeps a compiled sampler small.
"""

import jax
import numpy as np

from sebr_jax.core.typing import Array

_GOLDEN_GAMMA = np.uint64(0x9E3779B97F4A7C15)
_MULTIPLIERS = np.uint64(0xBF58476D1CE4E5B9), np.uint64(0x94D049BB133111EB)
_SHIFTS = np.uint64(30), np.uint64(27), np.uint64(31)
_WORD = np.uint64(32)


def outputs(seed: tuple[Array, Array], counter: Array) -> tuple[Array, Array]:
    """The high and the low word of output number `counter`, from the two words of a seed.

    The arguments broadcast against one another, and no 64-bit integer leaves this function.
    """
    with jax.enable_x64(True):
        high, low, steps = (each.astype(np.uint64) for each in (*seed, counter))
        bits = (high << _WORD | low) + steps * _GOLDEN_GAMMA
        for shift, multiplier in zip(_SHIFTS, _MULTIPLIERS, strict=False):
            bits ^= bits >> shift
            bits *= multiplier
        bits ^= bits >> _SHIFTS[-1]
        return (bits >> _WORD).astype(np.uint32), bits.astype(np.uint32)
