"""Shape annotations in jaxtyping's notation, which only the type checker needs installed."""

from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
from jax import Array

if TYPE_CHECKING:
    from jaxtyping import Bool, Float, Int
else:

    class _Shaped:
        def __class_getitem__(cls, item):
            return item[0]

    Bool = Float = Int = _Shaped

Data: TypeAlias = Any
"""What a user may pass as numbers: a NumPy or JAX array, a list, or a pandas or Polars object."""

Seed: TypeAlias = Any
"""A JAX key of either kind, or an int."""

Key: TypeAlias = Any
"""The two 32-bit words of a key, or a `randomness.QuickKey` that holds them."""

Tree: TypeAlias = Any
"""A pytree of arrays, which the code at hand passes on without looking inside."""

Values: TypeAlias = np.ndarray | Array
"""Checked input: a NumPy array, or a JAX array where it is traced."""

__all__ = ["Array", "Bool", "Data", "Float", "Int", "Key", "Seed", "Tree", "Values"]
