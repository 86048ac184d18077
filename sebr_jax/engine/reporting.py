"""Warn of what a concrete fit reports about itself."""

from collections.abc import Mapping

import numpy as np

from sebr_jax.core import checks
from sebr_jax.core.tracing import is_traced
from sebr_jax.core.typing import Values
from sebr_jax.engine.protocol import Traits
from sebr_jax.posterior.fit import Posterior
from sebr_jax.transform.numerics.other_noises import GumbelMinNoise

_MAX_R_HAT, _MIN_ESS = 1.1, 50
"""Chains have mixed poorly if R-hat exceeds the first, which is Gelman's usual limit,
or if the effective sample size is below the second, where an interval's ends are guesses."""
_MOST_DIVERGED = 0.005
"""A fit warns if more than this share of its draws diverged.
Sound fits have a divergence in a few thousand draws, and their intervals still cover."""
_MOST_NAMED = 10
_MANY_STRATA, _FEW_IN_STRATUM = 10, 5
"""A fit warns if it has more strata than the first, and on average fewer rows in each than the second,
since the slopes then keep some bias."""


def warn_about(fit: Posterior, traits: Traits) -> None:
    if is_traced(fit.ok):
        return
    if not fit.ok:
        checks.warn(
            f"{fit.model} failed numerically: fit.ok is False and the draws are NaN. "
            "Look for extreme covariates or options, or use float64."
        )
        return
    report = fit._reports if traits.independent else fit.diagnostics
    if np.any(report.get("separated", False)):
        compares = "num_values" in report or "earliest_entry" in report
        _warn_of_separation(np.flatnonzero(report["separated"]), fit._names, traits.terms, compares)
    if np.any(report.get("lone", False)):
        _warn_of_lone(np.flatnonzero(report["lone"]), fit)
    if np.any(report.get("prior_conflict", False)):
        subject = _subject(np.flatnonzero(report["prior_conflict"]), fit._names, "conflict")
        checks.warn(
            f"{subject} with the prior: the data put the slope where the prior gives it almost no chance. "
            "Check the prior's sign and units, which are those of the slope, and compare a fit without it."
        )
    for column in np.flatnonzero(report.get("apart", False)):
        checks.warn(
            f"The levels of {checks.column_label(int(column), fit._names)} hardly overlap in y, and "
            "ranks cannot measure the gaps between them. Their sd may be much too small, and slopes "
            "of predictions too steep. The default, corrected effects do not rest on those gaps."
        )
    if "num_values" in report:
        _warn_of_small_strata(report)
    if np.any(report.get("few_at_risk_until", -np.inf) > -np.inf):
        _warn_of_few_at_risk(np.atleast_1d(report["few_at_risk_until"]), getattr(fit, "strata", ()))
    if np.any(report.get("starts_late", False)) and not isinstance(fit._noise, GumbelMinNoise):
        checks.warn(
            "No row was in view before the earliest entry, so the slopes are those of the rows that "
            "outlive it. If many end before it, they are smaller than the whole population's. Under "
            "noise='gumbel_min' the two are the same."
        )
    if not report.get("pilot_converged", True):
        checks.warn(
            f"The pilot had not converged after {report['pilot_passes']} passes, so the slopes and "
            "their intervals may be wrong. Look for covariates that nearly determine y, or that "
            "have extreme values, or use float64."
        )
    if not report.get("optimizer_converged", True):
        checks.warn(
            "The search for the kernel's parameters did not converge. Try a kernel of fixed "
            "smoothness, such as kernel='matern32', or float64."
        )
    if report.get("num_divergences", 0) > _MOST_DIVERGED * fit.num_draws:
        checks.warn(
            f"{report['num_divergences']} of {fit.num_draws} draws followed a divergence, so NUTS may "
            "have missed a part of the posterior. Raise target_accept_prob, write group effects as "
            "a scale times standard normals, or tighten the priors."
        )
    _warn_of_poor_mixing(report, fit.num_draws)


def _subject(columns: np.ndarray, names: checks.Names, verb: str) -> str:
    labels = ", ".join(checks.column_label(int(j), names) for j in columns[:_MOST_NAMED])
    more = f" and {len(columns) - _MOST_NAMED} more" if len(columns) > _MOST_NAMED else ""
    return f"Columns {labels}{more} {verb}" if len(columns) > 1 else f"Column {labels} {verb}s"


def _warn_of_small_strata(report: Mapping[str, Values]) -> None:
    rows = np.asarray(report["num_rows"])[np.asarray(report["num_values"]) > 1]
    if len(rows) > _MANY_STRATA and rows.mean() < _FEW_IN_STRATUM:
        checks.warn(
            f"The {len(rows):,} strata have only {rows.mean():.1f} rows on average. The bias that this "
            "gives the slopes is removed only roughly, and each stratum's g is a guess. If the strata "
            "share a scale, give them group effects instead, as in (1 | site), or pass cluster=."
        )


def _warn_of_few_at_risk(until: np.ndarray, strata: tuple[object, ...]) -> None:
    (thin,) = np.nonzero(until > -np.inf)
    more = f" and {len(thin) - 1:,} more" * (len(thin) > 1)
    where = f" in the stratum {strata[thin[0]]!r}{more}" if strata else ""
    checks.warn(
        f"Few rows or none are at risk at some times up to y = {until[thin[0]]:.6g}{where}. Chances "
        "and means that reach across those times may be far off, though the slopes are not "
        "harmed. Predict with entry= that value or a later one."
    )


def _warn_of_lone(columns: np.ndarray, fit: Posterior) -> None:
    unit = "cluster" if "num_clusters" in fit._reports else "row"
    checks.warn(
        f"{_subject(columns, fit._names, 'rest')} on a single {unit}, which the fit follows exactly, "
        f"so nothing shows its noise. Such a slope's interval assumes that this {unit} varies as "
        "the others do, as far as they show it. The other columns are not affected."
    )


def _warn_of_separation(
    columns: np.ndarray, names: checks.Names, additive: bool, compares: bool
) -> None:
    several = additive and len(columns) > 1
    inner = " With several, the inner ends may lie too far from zero as well." if several else ""
    if compares:
        inner = (
            " The same happens if the column never differs between rows that are at risk together."
        )
    subject = _subject(columns, names, "separate")
    checks.warn(
        f"{subject} the values of y, or nearly so. The ranks then limit a slope on one side only, "
        f"and the other end of its interval comes from the prior.{inner} Merge rare levels, or drop it."
    )


def _warn_of_poor_mixing(report: Mapping[str, Values], num_draws: int) -> None:
    measured = ~np.isnan(report.get("r_hat", np.nan))
    if not measured.any():
        return
    r_hat, ess = report["r_hat"][measured].max(), np.fmin.reduce(report["ess"][measured])
    if r_hat > _MAX_R_HAT or ess < _MIN_ESS:
        checks.warn(
            f"The chains have not mixed well: split R-hat is up to {r_hat:.2f}, and the effective "
            f"sample size down to {ess:.0f} of {num_draws} draws. Raise num_draws and num_warmup."
        )
