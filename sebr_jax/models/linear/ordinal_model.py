"""The linear model under noise that is not normal, a stated prior, a survey or clusters: equation (R14).

No regression on z is conjugate there, and none is needed: θ is drawn from the ordinal posterior,
and then g given θ.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, ClassVar, TypeVar

import numpy as np

from sebr_jax.core.options import Options
from sebr_jax.core.records import record
from sebr_jax.core.tracing import xp
from sebr_jax.core.typing import Array, Bool, Data, Float, Key
from sebr_jax.engine.protocol import Draw, Fitted, Traits
from sebr_jax.models.design import DesignModel
from sebr_jax.models.linear.model import LinearModel
from sebr_jax.models.linear.ordinal_fit import Covariates, ordinal_pilot
from sebr_jax.models.no_regression import NoRegression
from sebr_jax.models.priors import SlopePrior, read_priors
from sebr_jax.transform.numerics.noise import SmoothNoise
from sebr_jax.transform.numerics.other_noises import NOISES
from sebr_jax.transform.pilot.kinds import FinalPilot, RegressionPilot, StratifiedPilot
from sebr_jax.transform.pilot.stated import StatedPrior
from sebr_jax.transform.response.observations import DataSet
from sebr_jax.transform.response.response import Response

P = TypeVar("P", RegressionPilot[None], StratifiedPilot)


@record
class OrdinalModel(DesignModel):
    traits: ClassVar[Traits] = Traits(portable_step=True, thins_rows=True)

    plain: Float[Array, "n p"]
    noise: SmoothNoise
    shrink: Float[Array, ""] | None = None
    """What a g-prior that the user chose multiplies the slopes by."""
    prior: SlopePrior | None = None

    @property
    def ok(self) -> Bool[Array, ""]:
        return self.design.ok & self.prior.ok if self.prior else self.design.ok

    @classmethod
    def prepare(
        cls, data: DataSet, options: Options, psi: Any, noise: str, prior: Data
    ) -> "OrdinalModel":
        X = data.covariates["X"]
        slopes = read_priors(prior, X, data.names["X"], data.dtype, range(X.shape[1])).slopes
        if noise != "normal":
            require_ordinal_pilot(
                options, psi, f"needs normal noise, and noise={noise!r} was given"
            )
        if slopes:
            require_ordinal_pilot(options, psi, "needs the default prior, and prior= was given")
        linear = LinearModel.prepare(data, options, psi)
        shrink = None if psi is None else linear.psi.value / (1 + linear.psi.value)
        return cls(linear.design, linear.plain, NOISES[noise], shrink, slopes)

    def pilot(self, key: Key, response: Response, options: Options) -> FinalPilot[list[Array]]:
        """Its state holds the intercept and the coefficients, and then their slopes in the deviation."""
        fit = self._fitted(functools.partial(ordinal_pilot, response))
        weighting, means = response.weighting, (fit.latent.loc[None], fit.jacobian.matrix.T)
        state = [
            xp.column_stack([weighting.mean(each), (each * weighting.weight) @ self.design.basis])
            for each in means
        ]
        return FinalPilot(
            fit.latent,
            state,
            jacobian=fit.jacobian,
            deviations=fit.deviations,
            sandwich=fit.sandwich,
            reports=fit.reports,
            cuts=fit.cuts,
        )

    def _fitted(self, pilot: Callable[[Covariates, SmoothNoise, StatedPrior | None], P]) -> P:
        """The pilot takes the columns with a stated prior first, and its reports are put back in order."""
        covariates, prior = Covariates(self.plain, self.design.basis), self.prior
        if not prior:
            return pilot(covariates, self.noise, None)
        columns, named, p = self.design.columns, np.array(prior.places), self.plain.shape[1]
        order = np.append(named, np.setdiff1d(range(p), named))
        stated = prior.in_terms_of(xp.diag(self.noise.sd / columns.scale[named]))
        covariates = covariates._replace(plain=self.plain[:, order])
        fit = pilot(covariates, self.noise, stated)
        reports = {
            name: each[order.argsort()] if name in ("separated", "lone") else each
            for name, each in fit.reports.items()
        }
        # Where the user has stated a prior, it is meant to bound the slope.
        reports["separated"] = reports["separated"] & ~np.isin(range(p), named)
        reports["prior_conflict"] = prior.among(reports["prior_conflict"], p) & columns.active
        return dataclasses.replace(fit, reports=reports)

    def step(self, state: list[Array], options: Options) -> NoRegression:
        return NoRegression()

    def finish(self, state: list[Array], step: Any, draws: Draw, options: Options) -> Fitted:
        mode, by_deviation = state
        drawn = mode + draws.coefficients @ by_deviation
        slopes = drawn[:, 1:] if self.shrink is None else self.shrink * drawn[:, 1:]
        draws = Draw(drawn[:, 0], draws.sigma / self.noise.sd, slopes)
        return self.design.fitted(draws, noise=self.noise)


def require_ordinal_pilot(options: Options, psi: Any, reason: str) -> None:
    """Refuse the options that belong to a regression with normal errors."""
    given = {
        "method='paper'": not options.refined,
        "approx='prior'": options.approx == "prior",
        "fixed_g": options.fixed_g,
        "psi": psi is not None,
    }
    if refused := [name for name, is_given in given.items() if is_given]:
        raise ValueError(f"{refused[0]} {reason}. Leave one of them out.")
