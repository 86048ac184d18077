"""The plots that `Result.plot` knows, by name."""

from collections.abc import Callable
from typing import Any

from sebr_jax.frames.plots.additive import groups, terms
from sebr_jax.frames.plots.calibration import ecdf, pit, predictions
from sebr_jax.frames.plots.check_page import check
from sebr_jax.frames.plots.curve import curve
from sebr_jax.frames.plots.effects import effects
from sebr_jax.frames.plots.latent import coefficients, transformation
from sebr_jax.frames.plots.slopes import ratio, slopes
from sebr_jax.frames.plots.survival import survival

_OF_ROWS = check, curve, ecdf, pit, predictions, survival
_OF_PARAMETERS = coefficients, effects, groups, ratio, slopes, terms, transformation
KINDS: dict[str, Callable[..., Any]] = {
    each.__name__: each for each in (*_OF_ROWS, *_OF_PARAMETERS)
}
