"""The Gamma law at a shape that may be traced, by interpolation where JAX's own would loop."""

import functools

import numpy as np
from scipy.special import expit, gammaincinv

from sebr_jax.core.tracing import is_traced, namespace
from sebr_jax.core.typing import Array, Data, Float

GRID = np.linspace(-8, 8, 129)
"""Quantiles are tabulated at these log odds, and interpolated between them."""
_SHAPES = np.geomspace(0.02, 1e4, 128)
"""Quantiles are tabulated at these shapes.
Beyond the last, the cube root of a Gamma variable is normal to three digits."""


@functools.cache
def _cube_roots() -> np.ndarray:
    """The standardized cube roots of the quantiles, which change slowly with the shape."""
    shapes = _SHAPES[:, None]
    return (np.cbrt(gammaincinv(shapes, expit(GRID)) / shapes) - 1) * np.sqrt(9 * shapes)


def quantiles(shape: Float[Array, "..."]) -> Float[Array, "... grid"]:
    """At each log odds of `GRID`."""
    numpy = namespace(shape)
    shape = numpy.asarray(shape)[..., None]
    if not is_traced(shape):
        return gammaincinv(shape, expit(GRID))
    place = numpy.log(shape / _SHAPES[0]) / np.log(_SHAPES[1] / _SHAPES[0])
    distance = numpy.abs(numpy.clip(place, 0, len(_SHAPES) - 1) - np.arange(len(_SHAPES)))
    root = numpy.maximum(1 - distance, 0) @ _cube_roots().astype(distance.dtype)
    return shape * numpy.maximum(1 + root / numpy.sqrt(9 * shape), 0) ** 3


class FixedNumbers:
    """Three methods of NumPy's generator. Its numbers are constants, so its parameters may be traced."""

    def __init__(self) -> None:
        self._rng = np.random.default_rng(0)
        self.standard_normal = self._rng.standard_normal

    def standard_gamma(self, shape: Data, size: Data) -> Array:
        """`shape` is one number, or a column with one for each row of the result."""
        step = GRID[1] - GRID[0]
        place = np.clip((self._rng.logistic(size=size) - GRID[0]) / step, 0, len(GRID) - 1)
        cell, numpy = np.minimum(place.astype(np.int32), len(GRID) - 2), namespace(shape)
        table = quantiles(shape[:, 0] if np.ndim(shape) else shape)
        low, high = (numpy.take_along_axis(table, each, -1) for each in (cell, cell + 1))
        return low + (place - cell) * (high - low)

    def chisquare(self, freedom: Data, size: int) -> Array:
        return 2 * self.standard_gamma(freedom / 2, size)


Generator = np.random.Generator | FixedNumbers
