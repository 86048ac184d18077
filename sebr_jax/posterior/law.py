"""The posterior predictive law: the average over draws of g⁻¹(loc(x) + scale(x)·ε)."""

from typing import ClassVar, NamedTuple, Protocol

from sebr_jax.core.typing import Array, Bool, Float
from sebr_jax.transform.curve.transformation import Transformation
from sebr_jax.transform.numerics.noise import Noise


class Predictor(Protocol):
    """A model's regression function, on the identified scale."""

    portable: ClassVar[bool]
    """Whether `locate` is written with `xp`, and so runs on the host too."""

    @property
    def num_draws(self) -> int: ...

    @property
    def num_inputs(self) -> int: ...

    @property
    def unit_scale(self) -> bool:
        """Whether the scale is 1 in every draw and row."""

    def encode(self, X: Float[Array, "m inputs"]) -> Float[Array, "m features"]:
        """The part that needs no draws; it runs in float64 on the host when X is concrete."""

    def locate(self, features: Float[Array, "m features"]) -> tuple[Float[Array, "m draws"], Array]:
        """The location of z, and a scale that broadcasts against it."""


class PredictorOfNoise(Predictor, Protocol):
    """A predictor under which the shape of the noise differs between rows or draws."""

    def noise(self, features: Float[Array, "m features"]) -> Noise:
        """The law of ε, whose methods take arrays that broadcast to (m, draws)."""


class Law(NamedTuple):
    transformation: Transformation
    predictor: Predictor
    noise: Noise | None
    """None for a `PredictorOfNoise`."""
    ok: Bool[Array, ""]


class Block(NamedTuple):
    """The law at some rows. Nothing in it has the size of the data that were fitted."""

    transformation: Transformation
    noise: Noise
    loc: Float[Array, "m draws"]
    scale: Array
