"""The spread that the bootstrap of clusters cannot give a quantile's coefficients.

Weights do not move a column that one cluster has to itself, and few clusters never give the tails
of a t. So each draw gets a normal for what the pilot's sandwich has beyond the weights' own part.
"""

from sebr_jax.core import linalg, randomness
from sebr_jax.core.records import record
from sebr_jax.core.tracing import xp
from sebr_jax.core.typing import Array, Float, Key
from sebr_jax.core.units import Units
from sebr_jax.engine.protocol import Draw
from sebr_jax.models.quantile.resampled import ResampledQuantileStep
from sebr_jax.transform.draws.cluster_weights import ClusterWeights
from sebr_jax.transform.draws.z import LatentData
from sebr_jax.transform.pilot.kinds import RegressionPilot


@record
class ClusteredStep:
    step: ResampledQuantileStep
    root: Float[Array, "normals 1+p"]
    """From normals to the intercept and the coefficients."""

    @classmethod
    def of(cls, step: ResampledQuantileStep, pilot: RegressionPilot[object]) -> "ClusteredStep":
        sandwich, regression = pilot.sandwich, pilot.regression
        assert sandwich is not None
        weight = regression.weighting.weight[:, None]
        scores = Units.of(regression.weighting).sums(sandwich.scores * weight)
        by_weights = scores.T @ (scores / ClusterWeights.of(regression).shape)
        root = linalg.square_root(sandwich.covariance - by_weights)
        slopes = root[:, 1:] @ (pilot.jacobian.matrix * weight).T @ regression.basis
        return cls(step, xp.column_stack([sandwich.level * root[:, 0], slopes]))

    def start(self) -> None:
        return None

    def variates(self, key: Key) -> Array:
        size = len(self.root) + len(self.step.bent.project)
        return randomness.normal(key, (size,), self.root.dtype)

    def __call__(self, normals: Array, state: None, data: LatentData) -> tuple[None, Draw]:
        draw = self.step(normals[:, len(self.root) :], None, data)[1]
        moves = normals[:, : len(self.root)] @ self.root
        return None, draw._replace(
            intercept=draw.intercept + moves[:, 0], coefficients=draw.coefficients + moves[:, 1:]
        )
