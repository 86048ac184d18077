"""Score a fit on rows that it has not seen."""

from typing import Any

import jax
import numpy as np

from sebr_jax.core import checks
from sebr_jax.core.typing import Seed
from sebr_jax.frames.design.levels import has_atoms
from sebr_jax.frames.fitting.fitted import FrameFit
from sebr_jax.posterior import scores
from sebr_jax.posterior.censored import share_inside

_BLOCK = 2**23
"""Rows are scored in blocks that hold, and sort, at most this many values: rows times predictive draws."""
_LEAST_MASS = 1e-10
"""A cell with less mass than this is scored by its density, since so small a difference of two
values of a CDF has lost too many of its digits."""


def score_rows(
    fit: FrameFit,
    X: np.ndarray,
    y: np.ndarray,
    *,
    level: float,
    step: float,
    seed: Seed,
    **limits: np.ndarray,
) -> dict[str, np.ndarray]:
    """Each row's scores. With a `step`, a fit that has only densities is scored on that grid."""
    size = max(_BLOCK // fit.posterior.num_draws, 1)

    def score(rows: slice) -> dict[str, Any]:
        if not limits:
            return _scores(fit, X[rows], y[rows], level, step, seed)
        own = {name: each[rows] for name, each in limits.items()}
        return _censored_scores(fit.posterior, X[rows], y[rows], level, seed, **own)

    blocks = [slice(start, start + size) for start in range(0, len(y), size)]
    with jax.enable_x64(True):
        parts = [score(each) for each in blocks]
    return {name: np.concatenate([each[name] for each in parts]) for name in parts[0]}


def _scores(
    fit: FrameFit, X: np.ndarray, y: np.ndarray, level: float, step: float, seed: Seed
) -> dict[str, Any]:
    law, (low, high) = fit._law(), checks.interval_ends(level)
    log_score = np.asarray(law.log_prob(X, y))
    if step and not has_atoms(fit.posterior):
        mass = np.asarray(law._cdf(X, y + step / 2)) - np.asarray(law._cdf(X, y - step / 2))
        of_cell = np.log(np.maximum(mass, _LEAST_MASS))
        log_score = np.where(mass > _LEAST_MASS, of_cell, log_score + np.log(step))
    # The same as lying between two quantiles, without the search for them.
    up_to = np.asarray(law._cdf(X, y))
    covered, beyond = up_to >= low, up_to >= high
    if beyond.any():
        covered[beyond] = np.asarray(law._cdf(X[beyond], y[beyond], strict=True)) < high
    found = {
        "log_score": log_score,
        "crps": scores.crps(law.predict(seed, X), y),
        "coverage": covered.astype(float),
    }
    for tau, each in zip(fit._taus, fit.posteriors, strict=False):
        quantile = np.asarray(each.tau_quantile(X)).mean(axis=0)
        found[f"check_loss_{tau:g}"] = scores.check_loss(quantile, y, tau)
    return found


def _censored_scores(
    law: Any,
    X: np.ndarray,
    y: np.ndarray,
    level: float,
    seed: Seed,
    upper: np.ndarray,
    **given: Any,
) -> dict[str, Any]:
    """Each row's scores. A censored row's coverage is the chance of that, given its interval."""
    low, high = checks.interval_ends(level)
    below, up_to = map(np.asarray, scores.pit_range(law, X, y, upper, **given))
    covered = (up_to >= low) & (below < high)
    return {
        "log_score": law.log_prob(X, y, upper=upper, **given),
        "crps": scores.crps(law.predict(seed, X, **given), y, upper=upper),
        "coverage": np.where(y == upper, covered, share_inside(below, up_to, level)),
    }


def grid_step(fit: FrameFit) -> float:
    """The step of the grid on which the fit scores y; zero if there is none."""
    y_type = fit.posterior._y_type
    return 0 if y_type is None else float(y_type.step)


def measure(fit: FrameFit, y: np.ndarray, step: float) -> str:
    """What the log scores are logs of. Only those of one measure can be compared."""
    y_type = fit.posterior._y_type
    if fit._levels or (y_type is not None and y_type.name != "continuous"):
        return "masses"
    if y_type is None and hasattr(fit.posterior, "strata"):
        own = fit.posterior._g.curve.y_type
        grids = ", ".join(f"{each:g}" if each else "none" for each in np.unique(own.step))
        return f"masses or densities on a grid that differs by stratum (steps: {grids})"
    if not has_atoms(fit.posterior):
        return "masses" if step else "densities"
    return "densities" if len(np.unique(y)) == len(y) else "densities, with masses at tied values"
