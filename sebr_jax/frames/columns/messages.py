"""The parts that errors and warnings about frames share."""

import keyword
from typing import Any

from sebr_jax.core.checks import nearest

MOST_LISTED = 20
"""The most columns or levels that a message names, as a frame may have thousands."""


def suggestion(given: Any, known: list[Any]) -> str:
    """A sentence that offers the nearest of the known names or labels, or else lists them."""
    close = nearest(given, known)
    return f"Did you mean {close[0]!r}?" if close else f"It has {known[:MOST_LISTED]}."


def in_formula(name: Any) -> str:
    """A column's name as a formula must write it."""
    return name if str(name).isidentifier() and not keyword.iskeyword(name) else f"`{name}`"
