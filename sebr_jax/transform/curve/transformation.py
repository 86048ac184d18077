"""What the methods of a fit need from its draws of g."""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np

from sebr_jax.core.typing import Array, Bool, Float


class Image(NamedTuple):
    """What g does to each value of y, in each draw."""

    value: Float[Array, "draws m"]
    """g(y), held at the last knot beyond an end at which predictions stop."""
    lower: Float[Array, "draws m"]
    """Z ≤ lower is the event Y < y."""
    upper: Float[Array, "draws m"]
    """Z ≤ upper is the event Y ≤ y; above `lower` only at an atom."""
    log_slope: Float[Array, "draws m"]
    """Of g; on a grid, per cell and not per unit of y."""
    narrow: Bool[Array, " m"] | None = None
    """Where the mass of a cell is better found from that slope than from its two borders."""


class Path(NamedTuple):
    """y and every draw's g(y), along a parameter v that is close to the latent scale.

    g(y) is continuous in v even across an atom, so a root finder can follow it.
    """

    y: Callable[[Float[Array, " m"]], Float[Array, " m"]]
    g: Callable[[Float[Array, " m"]], Float[Array, "m draws"]]


class Transformation(Protocol):
    def typical_y(self) -> np.ndarray:
        """Values with about the size and the spread of y, on the host."""

    def forward(self, y: Float[Array, " m"]) -> Image: ...

    def inverse(self, z: Float[Array, "draws m"]) -> Float[Array, "draws m"]: ...

    def path(self) -> Path: ...
