"""The predictive law given that y lies above an entry: in each draw, the noise is cut off below."""

from typing import cast

import numpy as np

from sebr_jax.core import special
from sebr_jax.core.records import record
from sebr_jax.core.tracing import namespace, xp
from sebr_jax.core.typing import Array, Float
from sebr_jax.posterior.law import Law, Predictor, PredictorOfNoise
from sebr_jax.transform.curve.transformation import Transformation
from sebr_jax.transform.numerics import normal
from sebr_jax.transform.numerics.noise import NORMAL, Noise, SmoothNoise


@record
class NoiseAbove:
    """ε given ε > edge."""

    noise: Noise
    edge: Float[Array, "m draws"]
    log_kept: Float[Array, "m draws"]
    """log P(ε > edge)."""

    def _log_above(self, x: Array) -> Array:
        return xp.minimum(self.noise.log_tail(x, xp.asarray(True)) - self.log_kept, 0)

    def tail(self, x: Array, upper: Array) -> Array:
        log_above = self._log_above(x)
        return xp.where(upper, xp.exp(log_above), -xp.expm1(log_above))

    def log_tail(self, x: Array, upper: Array) -> Array:
        log_above = self._log_above(x)
        return xp.where(upper, log_above, xp.log(-xp.expm1(xp.where(upper, -1, log_above))))

    def log_pdf(self, x: Array) -> Array:
        return xp.where(x > self.edge, self.noise.log_pdf(x) - self.log_kept, -np.inf)

    def _quantile(self, below: Array, above: Array) -> Array:
        log_above = self.log_kept + xp.where(below < above, xp.log1p(-below), xp.log(above))
        if isinstance(self.noise, SmoothNoise):
            return xp.maximum(self.noise.from_log_survival(log_above), self.edge)
        return xp.maximum(self.noise.from_normal(NORMAL.from_log_survival(log_above)), self.edge)

    def from_uniform(self, u: Array) -> Array:
        return self._quantile(u, 1 - u)

    def from_normal(self, x: Array) -> Array:
        return self._quantile(normal.cdf(x), normal.cdf(-x))


@record
class _Entered:
    """A predictor whose features end with each row's entry, and with whether it has one."""

    predictor: Predictor
    transformation: Transformation
    own_noise: Noise | None
    unit_scale = False

    @property
    def portable(self) -> bool:
        return self.predictor.portable

    @property
    def num_draws(self) -> int:
        return self.predictor.num_draws

    def locate(self, features: Array) -> tuple[Array, Array]:
        return self.predictor.locate(features[:, :-2])

    def noise(self, features: Array) -> NoiseAbove:
        noise = self.own_noise or cast(PredictorOfNoise, self.predictor).noise(features[:, :-2])
        top = xp.where(
            features[:, -1] > 0, self.transformation.forward(features[:, -2]).upper, -np.inf
        )
        edge = special.standard_score(top.T, *self.locate(features))
        log_kept = noise.log_tail(xp.where(edge == -np.inf, 0, edge), xp.asarray(True))
        # Beyond the support of y there is nothing to condition on.
        log_kept = xp.where(edge == np.inf, np.nan, xp.where(edge == -np.inf, 0, log_kept))
        return NoiseAbove(noise, edge, log_kept)


def given_entry(law: Law, features: Array, entry: Float[Array, " m"] | None) -> tuple[Law, Array]:
    """The law of y given y > entry, and the features that it takes."""
    if entry is None:
        return law, features
    numpy, has_one = namespace(features, entry, law), entry != -np.inf
    # No y lies above the support, and a row with a NaN gives NaN.
    top = getattr(law.transformation, "support", (-np.inf, np.inf))[1]
    entry = numpy.where(entry < top, entry, np.nan)
    added = numpy.stack([numpy.where(has_one, entry, 0), has_one], axis=1).astype(features.dtype)
    predictor = cast(Predictor, _Entered(law.predictor, law.transformation, law.noise))
    return law._replace(predictor=predictor, noise=None), numpy.hstack([features, added])
