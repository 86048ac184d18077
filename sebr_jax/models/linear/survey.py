"""The regression for a survey or clusters: weighted least squares under the draw's own bootstrap weights.

The model says nothing true of how the rows were sampled, so the spread of the draws must come from
resampling them. The same weights moved the pilot and g, and so the whole fit is resampled at once.
"""

from sebr_jax.core.records import record
from sebr_jax.core.tracing import xp
from sebr_jax.core.typing import Array, Float, Key
from sebr_jax.core.weighting import Weighting
from sebr_jax.engine.protocol import Draw
from sebr_jax.transform.draws.z import LatentData

_MOST_LEVERAGE = 0.9
"""A row that fits itself exactly has no residual to restore."""


@record
class SurveyStep:
    basis: Float[Array, "n p"]
    """Centred and orthonormal under the sampling weights."""
    weighting: Weighting
    shrink: Float[Array, ""]

    def start(self) -> None:
        return None

    def variates(self, key: Key) -> None:
        return None

    def __call__(self, variates: None, state: None, data: LatentData) -> tuple[None, Draw]:
        assert data.weights is not None
        weight, n = self.weighting.weight, self.weighting.total
        mean = self.weighting.mean(data.z)
        centered = data.z - mean[..., None]
        estimate = (centered * weight) @ self.basis
        # A fit follows each row by its leverage, which leaves the residual too small.
        leverage = weight * (1 / n + (self.basis * self.basis).sum(axis=1))
        room = 1 - xp.minimum(leverage, _MOST_LEVERAGE)
        residuals = (centered - estimate @ self.basis.T) / xp.sqrt(room)
        # One Newton step from the fit under the sampling weights.
        pull = (data.weights - weight) * residuals
        squares = (data.weights * residuals * residuals).sum(axis=-1) + data.within
        return None, Draw(
            intercept=mean + pull.sum(axis=-1) / n,
            sigma=xp.sqrt(squares / data.weights.sum(axis=-1)),
            coefficients=self.shrink * (estimate + pull @ self.basis),
        )
