"""The numbers at risk under a survival plot. Importing this needs Matplotlib."""

from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.font_manager import FontProperties
from matplotlib.text import Text
from matplotlib.transforms import Bbox

from sebr_jax.core import checks
from sebr_jax.frames.plots.view import View

_ROW_HEIGHT, _DIGIT_WIDTH = 1.4, 0.65
"""In font sizes: a row with the space that sets it off, and a digit of a wide font."""
_ROUNDING = 1e-12
"""Times this close, as a share of their size, are equal, so a tick at 3 × 0.1 counts rows that end at 0.3."""
_LEAST_KEPT = 1 / 3
"""The axes keep this share of their width and height, since smaller curves could not be read."""


class RiskTable(Artist):
    """How many rows of each group have entry < t ≤ y, at each tick t that the axis has when drawn.

    At the earliest entry, those who enter then count too.
    """

    # The table replaces its cells before the axes would draw them.
    zorder = Text.zorder - 0.1

    def __init__(self, groups: list[View], lines: list[Any]) -> None:
        super().__init__()
        self.set_clip_on(False)
        # A time without an entry is followed from zero.
        origin = 0 if min(each.y.min() for each in groups) >= 0 else -np.inf
        entries = [np.array(origin) if each.entry is None else each.entry for each in groups]
        self._earliest = min(each.min() for each in entries)
        self._rows = [
            (line, entry, each.y, each.row_weights)
            for line, entry, each in zip(lines, entries, groups, strict=True)
        ]
        self._size = FontProperties(size="small").get_size_in_points()
        self._cells: list[Any] = []

    def draw(self, renderer: Any) -> None:
        for cell in self._lay_out(renderer):
            cell.draw(renderer)

    def get_window_extent(self, renderer: Any = None) -> Bbox:
        boxes = [cell.get_window_extent(renderer) for cell in self._lay_out(renderer)]
        return Bbox.union(boxes) if boxes else Bbox.null()

    def _lay_out(self, renderer: Any) -> list[Any]:
        """Replace the cells with those of the present ticks, under the axis's own labels."""
        ax: Any = self.axes
        while self._cells:
            # Axes that are being drawn have already listed the old cells.
            self._cells[-1].set_visible(False)
            self._cells.pop().remove()
        if not self.get_visible():
            return []
        (low, high), ticks = ax.get_xbound(), ax.get_xticks()
        ticks = ticks[np.isclose(ticks, ticks.clip(low, high), _ROUNDING, 0)]
        bottom = min(ax.bbox.y0, (ax.xaxis.get_tightbbox(renderer) or ax.bbox).y0)
        depth = (ax.bbox.y0 - bottom) * 72 / ax.figure.dpi

        def write(text: str, x: float, along: str, shift: float, row: int, **style: Any) -> None:
            offset = shift * self._size, -depth - (row + 1) * _ROW_HEIGHT * self._size
            style |= {"size": self._size, "in_layout": False, "annotation_clip": False}
            cell = ax.annotate(
                text, (x, 0), offset, (along, "axes fraction"), "offset points", **style
            )
            self._cells.append(cell)

        write("Number at risk", 0, "axes fraction", 0, 0)
        # The names stand clear of a number that is centred on the left edge.
        widest = max(len(f"{weights.sum():,.0f}") for *_, weights in self._rows)
        for row, (line, entry, y, weights) in enumerate(self._rows, 1):
            if len(self._rows) > 1 or line.get_label() != "fit":
                shift = -1 - widest * _DIGIT_WIDTH / 2
                write(line.get_label(), 0, "axes fraction", shift, row, ha="right")
            for t in ticks:
                before, after = t - _ROUNDING * abs(t), t + _ROUNDING * abs(t)
                entered = entry < before if self._earliest < before else entry <= after
                count = weights @ (entered & (before <= y))
                write(f"{count:,.0f}", t, "data", 0, row, ha="center", color=line.get_color())
        return self._cells


def draw_at_risk(ax: Any, groups: list[View], lines: list[Any]) -> None:
    """Add the table. If no layout engine makes room for it, the axes give up some of theirs."""
    room = Bbox.intersection(ax.get_tightbbox(), ax.figure.bbox) or ax.bbox
    table = ax.add_artist(RiskTable(groups, lines)).get_window_extent()
    engine = ax.figure.get_layout_engine()
    # An engine that has been switched off leaves a placeholder, which has no settings.
    if engine is not None and engine.get():
        return
    overhang = np.maximum(room.p0 - table.p0, 0)
    if (overhang > (1 - _LEAST_KEPT) * ax.bbox.size).any():
        checks.warn(
            "The numbers at risk do not fit under these axes. Make the figure larger, or pass "
            "at_risk=False."
        )
        return
    smaller = Bbox([ax.bbox.p0 + overhang, ax.bbox.p1])
    ax.set_position(smaller.transformed(ax.figure.transSubfigure.inverted()))
    # Placing axes by hand would exclude them from a later tight_layout.
    ax.set_in_layout(True)
