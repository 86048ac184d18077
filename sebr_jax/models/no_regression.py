"""The step of a model whose pilot is final: its draws of f are those of the pilot's posterior."""

from sebr_jax.core.records import record, static
from sebr_jax.core.tracing import xp
from sebr_jax.core.typing import Array, Float, Key
from sebr_jax.engine.protocol import Draw


@record
class NoRegression:
    """Hands on each deviation as the coefficients, which the model's `finish` adds to its mode."""

    width: int = static(default=0)
    """Of the largest array of a draw, if that is more than the rows."""

    def start(self) -> None:
        return None

    def variates(self, key: Key) -> None:
        return None

    def __call__(
        self, variates: None, state: None, deviation: Float[Array, "draws size"]
    ) -> tuple[None, Draw]:
        zeros = xp.zeros(len(deviation), deviation.dtype)
        return None, Draw(zeros, zeros + 1, deviation)
