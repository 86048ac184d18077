"""The plots that `Result.plot` knows, by name."""

from collections.abc import Callable
from typing import Any

from sebr_jax.interop import plots
from sebr_jax.interop.check_page import check
from sebr_jax.interop.effect_plot import effects

KINDS: dict[str, Callable[..., Any]] = plots.KINDS | {"check": check, "effects": effects}
