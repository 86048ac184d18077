"""The plots that `Result.plot` knows, by name."""

from collections.abc import Callable
from typing import Any

from sebr_jax.interop.plots.additive import groups, terms
from sebr_jax.interop.plots.calibration import ecdf, pit, predictions
from sebr_jax.interop.plots.check_page import check
from sebr_jax.interop.plots.curve import curve
from sebr_jax.interop.plots.effects import effects
from sebr_jax.interop.plots.latent import coefficients, transformation
from sebr_jax.interop.plots.survival import survival

KINDS: dict[str, Callable[..., Any]] = {
    each.__name__: each
    for each in (
        coefficients,
        curve,
        ecdf,
        groups,
        pit,
        predictions,
        survival,
        terms,
        transformation,
        check,
        effects,
    )
}
