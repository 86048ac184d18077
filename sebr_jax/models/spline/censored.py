"""The spline's pilot when rows are censored: a penalized ordinal probit fit, with its shocks.

Passes of least squares would crawl, since the censored rows only repeat the fit of the pass before.
"""

from sebr_jax.core import flow, linalg, special
from sebr_jax.core.tracing import widen, xp
from sebr_jax.core.typing import Array, Float
from sebr_jax.models.linear import newton
from sebr_jax.models.linear.newton import Mode, Prior, Rows
from sebr_jax.models.spline.pilot import LOG_PSI, geometric_mean_of_psi
from sebr_jax.models.spline.step import SplineStep
from sebr_jax.transform.latent import UnitNormalLatent
from sebr_jax.transform.ordinal import cells_and_rows
from sebr_jax.transform.pilot import Pilot
from sebr_jax.transform.redistribution import Guess
from sebr_jax.transform.response import Response
from sebr_jax.transform.shocks import Shocks

_ROUNDS = 4
"""Of the mode given ψ, and ψ given the mode. The likelihood is nearly quadratic, so few are needed."""


def censored_spline_pilot(
    response: Response, basis: Float[Array, "n p"], step: SplineStep
) -> Pilot:
    """Its state is ψ, at which the chains start."""
    weighting, basis, sizes = response.weighting, widen(basis), widen(step.sizes)
    cells, spans = cells_and_rows(response, step.freedom)
    rows, curved = Rows(basis, spans, weighting.weight), xp.arange(len(sizes)) > 0

    def prior_at(psi: Array) -> Prior:
        # The power is that of a linear model with one slope.
        return Prior(xp.diag(sizes / weighting.total), xp.full_like(psi, 2), xp.diag(curved / psi))

    def one_round(number: Array, now: tuple[Mode, Array]) -> tuple[Mode, Array]:
        old, psi = now
        if step.sample_psi:
            psi = xp.where(number > 0, _typical_psi(old), psi)
        mode = newton.find_mode(cells, rows, prior_at(psi), old.theta, old.cuts)
        return mode._replace(steps=mode.steps + old.steps), psi

    start = Mode.starting_at(xp.zeros_like(sizes), cells.score), widen(step.psi)
    mode, psi = flow.repeat(_ROUNDS if step.sample_psi else 1, one_round, start)
    precision = mode.curvature.information + prior_at(psi).local_precision(mode.theta)
    root = linalg.invert_root(linalg.cholesky(precision)).T
    law = UnitNormalLatent(basis @ mode.theta, xp.ones_like(weighting.weight))
    return Pilot(
        latent=law,
        ties=law,
        shocks=Shocks(loc=basis @ root, absorbed=basis / xp.sqrt(sizes + curved / psi)),
        state=psi,
        reports={"pilot_passes": mode.steps, "pilot_converged": mode.converged},
        guess=Guess(cells.score, mode.cuts, cells.used),
    )


def _typical_psi(mode: Mode) -> Array:
    """exp E[log ψ], on a grid, with ℓ taken as quadratic and the slope integrated out."""
    information = mode.curvature.information
    pull = information @ mode.theta + mode.curvature.gradient
    by_slope = special.safe_ratio(information[1:, 0], information[0, 0])
    sizes, axes = linalg.eigh(information[1:, 1:] - xp.outer(by_slope, information[0, 1:]))
    sizes, squares = xp.maximum(sizes, 0), ((pull[1:] - by_slope * pull[0]) @ axes) ** 2
    log_psi = LOG_PSI.astype(pull.dtype)
    psi = xp.exp(log_psi)[:, None]
    evidence = (squares / (sizes + 1 / psi) - xp.log1p(psi * sizes)).sum(axis=1) / 2
    return geometric_mean_of_psi(evidence, log_psi, psi[:, 0])
