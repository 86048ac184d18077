"""The linear model under noise that is not normal, or for a survey or clusters: equation (R14).

No regression on z is conjugate there, and none is needed: θ is drawn from the ordinal posterior,
and then g given θ.
"""

import dataclasses
from typing import Any, ClassVar

from sebr_jax.core import special
from sebr_jax.core.options import Options
from sebr_jax.core.records import record
from sebr_jax.core.tracing import xp
from sebr_jax.core.typing import Array, Bool, Float, Key
from sebr_jax.core.units import Units
from sebr_jax.core.weighting import Weighting
from sebr_jax.engine.protocol import Draw, Fitted, Traits
from sebr_jax.models.design import DesignModel
from sebr_jax.models.linear.ordinal_fit import Covariates, ordinal_pilot
from sebr_jax.models.no_regression import NoRegression
from sebr_jax.transform.numerics.noise import SmoothNoise
from sebr_jax.transform.pilot.pilot import Pilot
from sebr_jax.transform.response.response import Response

_NEARLY_ALL, _ALL = 0.9, 0.9999
"""The second leaves room for the rounding of float32."""


@record
class OrdinalModel(DesignModel):
    traits: ClassVar[Traits] = Traits(portable_step=True, sufficient_statistics=True)

    plain: Float[Array, "n p"]
    noise: SmoothNoise
    shrink: Float[Array, ""] | None = None
    """What a g-prior that the user chose multiplies the slopes by."""

    def pilot(self, key: Key, response: Response, options: Options) -> Pilot:
        """Its state holds the intercept and the coefficients, and then their slopes in the deviation."""
        pilot = ordinal_pilot(response, Covariates(self.plain, self.design.basis), self.noise)
        uncertainty: Any = pilot.uncertainty
        weighting, means = (
            response.weighting,
            (pilot.latent.loc[None], uncertainty.jacobian.matrix.T),
        )
        state = [
            xp.column_stack([weighting.mean(each), (each * weighting.weight) @ self.design.basis])
            for each in means
        ]
        reports = pilot.reports
        if weighting.cluster is not None:
            reports = reports | {"lone": reports["lone"] & ~self._fixed_effects(weighting)}
        return dataclasses.replace(pilot, state=state, reports=reports, final=True)

    def _fixed_effects(self, weighting: Weighting) -> Bool[Array, " p"]:
        """The columns that are constant in each cluster, if they give nearly all a level of their own.

        Each such level is that of its own cluster's rows, so it is meant to rest on one cluster.
        """
        units, weight = Units.of(weighting), weighting.weight[:, None]
        leverage = units.mean_leverage(self.design.basis, weighting.weight)
        absorbed = (leverage > _NEARLY_ALL).sum() > _NEARLY_ALL * (leverage > 0).sum()
        sums = units.sums(self.plain * weight)
        between = special.safe_ratio(sums * sums, units.sums(weight)).sum(axis=0)
        return absorbed & (between > _ALL * (weight * self.plain * self.plain).sum(axis=0))

    def step(self, state: Any, options: Options) -> NoRegression:
        return NoRegression()

    def finish(self, state: list[Array], step: Any, draws: Draw, options: Options) -> Fitted:
        mode, by_deviation = state
        drawn = mode + draws.coefficients @ by_deviation
        slopes = drawn[:, 1:] if self.shrink is None else self.shrink * drawn[:, 1:]
        draws = Draw(drawn[:, 0], draws.sigma / self.noise.sd, slopes)
        return self.design.fitted(draws, noise=self.noise)


def require_ordinal_pilot(noise: str, options: Options, psi: Any) -> None:
    """Refuse the options that belong to a regression with normal errors."""
    given = {
        "method='paper'": not options.refined,
        "approx='prior'": options.approx == "prior",
        "fixed_g": options.fixed_g,
        "psi": psi is not None,
    }
    if refused := [name for name, is_given in given.items() if is_given]:
        raise ValueError(
            f"{refused[0]} needs normal noise, and noise={noise!r} was given. Leave one of them out."
        )
