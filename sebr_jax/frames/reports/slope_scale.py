"""What a slope means under each law of the noise, and the odds or hazard ratio that it gives."""

from typing import Any, NamedTuple

import numpy as np

from sebr_jax.transform.numerics.other_noises import NOISES


class SlopeScale(NamedTuple):
    """In each text, {y} stands for the name of the response."""

    label: str
    """For an axis."""
    unit: str
    """What a coefficient is the change in."""
    ratio: str | None = None
    """The summary's column for exp(sign·θ)."""
    sign: int = 1
    direction: str = ""


SCALES = {
    "normal": SlopeScale("coefficient on the latent scale", "g({y}), in noise standard deviations"),
    "logistic": SlopeScale(
        "log odds ratio of a greater {y}",
        "g({y}), as a log odds ratio",
        ratio="odds_ratio",
        direction="exp(mean) multiplies the odds that {y} exceeds any given value. Above 1 means "
        "greater values of {y}.",
    ),
    "gumbel_min": SlopeScale(
        "minus the log hazard ratio",
        "g({y}), as minus a log hazard ratio",
        ratio="hazard_ratio",
        sign=-1,
        direction="exp(-mean) multiplies the hazard, as in a Cox model. Above 1 means smaller "
        "values of {y}, or an earlier event.",
    ),
    "gumbel_max": SlopeScale(
        "log hazard ratio in reverse time", "g({y}), as a log hazard ratio in reverse time"
    ),
}
_OF_QUANTILE = SCALES["normal"]._replace(unit="a quantile of g({y}), in units of the noise scale")


def noise_name(posterior: Any) -> str | None:
    """The fit's value of `noise=`; None for quantile regression, which assumes no law."""
    return next((name for name, law in NOISES.items() if type(law) is type(posterior._noise)), None)


def scale_of(posterior: Any) -> SlopeScale:
    name = noise_name(posterior)
    if name is None:
        return _OF_QUANTILE
    # Where the noise's spread varies, no one ratio holds at every level of y.
    return SCALES[name] if posterior._predictor.unit_scale else SCALES[name]._replace(ratio=None)


def ratio_columns(scale: SlopeScale, table: Any) -> dict[str, np.ndarray]:
    """The ratio at the mean of each slope, and at the ends of its interval."""
    if not scale.ratio:
        return {}
    # A column in tiny units has a ratio beyond any float.
    with np.errstate(over="ignore"):
        ratio, *ends = (
            np.exp(scale.sign * np.asarray(table[each]))
            for each in ("mean", "hpd_lower", "hpd_upper")
        )
    lower, upper = ends[:: scale.sign]
    return {scale.ratio: ratio, "ratio_lower": lower, "ratio_upper": upper}
