"""The spline's pilot when rows are censored: a penalized ordinal probit fit, with its posterior.

Passes of least squares would crawl, since the censored rows only repeat the fit of the pass before.
"""

import numpy as np

from sebr_jax.core import flow, linalg, special
from sebr_jax.core.tracing import widen, xp
from sebr_jax.core.typing import Array, Float
from sebr_jax.models.spline.penalized_pilot import LOG_PSI, geometric_mean_of_psi
from sebr_jax.models.spline.step import SplineStep
from sebr_jax.transform.mixture.latent import LocationScale, UnitScale
from sebr_jax.transform.pilot.cells import Cuts, cut_into_cells
from sebr_jax.transform.pilot.kinds import RegressionPilot
from sebr_jax.transform.pilot.mode import Mode, Prior, find_mode
from sebr_jax.transform.pilot.ordinal import OrdinalRows
from sebr_jax.transform.pilot.uncertainty import LeastSquares, LinearJacobian
from sebr_jax.transform.response.response import Response

_ROUNDS = 4
"""The pilot alternates this many times between the mode given ψ, and ψ given the mode.
The likelihood is nearly quadratic, so few rounds are needed."""


def censored_spline_pilot(
    response: Response, basis: Float[Array, "n p"], step: SplineStep
) -> RegressionPilot[Array]:
    """Alternate between the ordinal mode and ψ. The state is ψ, at which the chains start."""
    weighting, basis, sizes = response.weighting, widen(basis), widen(step.sizes)
    cells, limits = cut_into_cells(response, step.freedom)
    ones, curved = xp.ones_like(weighting.weight), xp.arange(len(sizes)) > 0
    rows = OrdinalRows(basis, limits, weighting.weight, LocationScale(0 * ones, ones))

    def prior_at(psi: Array) -> Prior:
        # The power is that of a linear model with one slope.
        return Prior(sizes / weighting.total, xp.full_like(psi, 2), xp.diag(curved / psi))

    def one_round(number: Array, now: tuple[Mode, Array]) -> tuple[Mode, Array]:
        old, psi = now
        if step.sample_psi:
            psi = xp.where(number > 0, _typical_psi(old, prior_at(psi)), psi)
        mode = find_mode(cells, rows, prior_at(psi), old.point)
        return mode._replace(evaluations=mode.evaluations + old.evaluations), psi

    root = xp.eye(len(cells.score) + len(sizes), dtype=sizes.dtype)
    start = Mode(
        cells.score, xp.zeros_like(sizes), root, xp.zeros((), np.int32), xp.zeros((), bool)
    )
    mode, psi = flow.repeat(_ROUNDS if step.sample_psi else 1, one_round, (start, widen(step.psi)))
    regression = LeastSquares(basis / xp.sqrt(sizes + curved / psi), weighting)
    return RegressionPilot(
        latent=UnitScale(basis @ mode.theta, ones),
        jacobian=LinearJacobian(basis @ mode.theta_root),
        regression=regression,
        state=psi,
        reports=mode.reports,
        cuts=Cuts(cells, mode.cuts),
    )


def _typical_psi(mode: Mode, prior: Prior) -> Array:
    """exp E[log ψ], on a grid, with ℓ taken as quadratic and the slope integrated out."""
    whitening = linalg.invert_root(mode.theta_root.T)
    precision = whitening @ whitening.T
    information, score = precision - prior.local_precision(mode.theta), precision @ mode.theta
    by_slope = special.safe_ratio(information[1:, 0], information[0, 0])
    sizes, axes = linalg.eigh(information[1:, 1:] - xp.outer(by_slope, information[0, 1:]))
    sizes, squares = xp.maximum(sizes, 0), ((score[1:] - by_slope * score[0]) @ axes) ** 2
    log_psi = LOG_PSI.astype(score.dtype)
    psi = xp.exp(log_psi)[:, None]
    evidence = (squares / (sizes + 1 / psi) - xp.log1p(psi * sizes)).sum(axis=1) / 2
    return geometric_mean_of_psi(evidence, log_psi, psi[:, 0])
