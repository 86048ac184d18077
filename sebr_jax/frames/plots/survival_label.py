"""What a plot of P(Y > y) calls that chance."""

import numpy as np

from sebr_jax.frames.fitting.fitted import FrameFit
from sebr_jax.frames.plots.view import Fit, View


def is_time(fit: Fit, view: View) -> bool:
    """Whether the response is a `Surv`, or for arrays has some censoring and all on the right."""
    if isinstance(fit, FrameFit):
        return bool(fit._encoding.censored and fit._encoding.censored.function == "Surv")
    return bool((view.exact | (view.upper == np.inf)).all() and not view.exact.all())


def survival_label(fit: Fit, view: View, level: float) -> str:
    chance = "survival" if is_time(fit, view) else f"chance that {view.response} is greater"
    return f"{chance}, with {level:.0%} band"
