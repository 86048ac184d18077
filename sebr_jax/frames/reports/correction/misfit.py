"""Warn of a model-based effect that the fitted rows contradict."""

import numpy as np
import pandas as pd
from scipy.special import ndtri

from sebr_jax.core import checks
from sebr_jax.frames.reports.correction.averages import NoCorrection
from sebr_jax.frames.reports.correction.contrasts import OneStep
from sebr_jax.frames.reports.correction.outcomes import Outcome
from sebr_jax.frames.reports.correction.sample import Sample
from sebr_jax.frames.reports.population import Patterns

_FALSE_ALARMS = 0.01
"""If the model is right, the chance of a warning for one column is at most this."""


def warn_if_contradicted(
    sample: Sample, patterns: Patterns, values: pd.Series, outcome: Outcome, quantity: str
) -> None:
    """The test is whether the model's own estimate lies outside a wide corrected interval."""
    if outcome.is_score and sample.panel is not None:
        return  # the scores of those who stayed drift even under a right model
    try:
        step = OneStep(sample, patterns, values, outcome)
        tail = _FALSE_ALARMS / 2 / len(step.places)
        contradicted = any(_is_outside(step, place, tail, outcome) for place in step.places)
    except NoCorrection:
        return
    if contradicted:
        name = sample.fit._encoding.label(patterns.alias)
        advice = "" if outcome.is_score else "Leave out robust=False and data=, to correct it. "
        if advice and sample.fit.posterior._has_stated_prior:
            advice = "The prior may be the cause; robust=True gives an effect that outweighs it. "
        checks.warn(
            f"The fitted rows contradict the model for the effect of {name} on the {quantity}, so "
            f"this model-based interval may miss the truth. {advice}plot('check') may show a curve, "
            "an interaction or a spread that the formula lacks."
        )


def _is_outside(step: OneStep, place: tuple[int, int], tail: float, outcome: Outcome) -> bool:
    estimate, lower, upper = step.corrected(*place).summary(False, [tail, 1 - tail])
    own = np.diff(step.model(*place).estimates)[0]
    # The scores of a few rows may all be equal, and so seem to have no variance.
    (value, group), variance = place, outcome.shown.var() if outcome.is_score else 0
    least_sd = np.sqrt(
        variance * step.squares(step.at[value][group].d - step.at[0][group].d, group)
    )
    return not lower <= own <= upper and abs(own - estimate) > -ndtri(tail) * least_sd
