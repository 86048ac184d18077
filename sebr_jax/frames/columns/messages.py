"""The parts that errors and warnings about frames share."""

import difflib
import keyword
from typing import Any

MOST_LISTED = 20
"""The most columns or levels that a message names, as a frame may have thousands."""


def suggestion(given: Any, known: list[Any]) -> str:
    """A sentence that offers the nearest of the known names or labels, or else lists them."""
    folded = {str(each).strip().casefold(): each for each in known}
    close = difflib.get_close_matches(str(given).casefold(), folded, n=1)
    return f"Did you mean {folded[close[0]]!r}?" if close else f"It has {known[:MOST_LISTED]}."


def in_formula(name: Any) -> str:
    """A column's name as a formula must write it."""
    return name if str(name).isidentifier() and not keyword.iskeyword(name) else f"`{name}`"
