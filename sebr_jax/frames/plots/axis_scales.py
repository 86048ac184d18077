"""An axis for a skewed y: straight near zero and logarithmic beyond, so zeros and signs survive."""

from typing import Any

import numpy as np

from sebr_jax.core.extras import require

_BULK = 0.1, 0.9
_CROWDED = 1 / 3
"""A linear axis will do if the bulk of the values takes this share of it."""
_LEAST_GAIN = 1.5
"""An asinh axis is harder to read, so it must give the bulk this many times as much room."""
_STRAIGHT = 0.03
"""This share of the values, other than zeros, lie on the straight part of an asinh axis."""
_NUM_TICKS = 5
_LEAST_LAST_GAP = 0.75
"""The last two ticks lie at least this share of the usual step apart.
Their labels are the longest, and would overlap if they were closer."""
_ROUNDING = 1e-9
"""An axis that starts at zero ends exactly on a tick's step; this share of a step is added so
that rounding does not lose that tick."""
_LEAST_LOG_SPAN = 8
"""An axis of ratios gets logarithmic ticks if its ends differ by at least this factor.
A shorter one would have under three of the ticks 1, 2 and 5."""
_MOST_LOG_RATIO = 100
"""An axis of ratios stops at this log ratio, since a column in tiny units has a ratio beyond any float."""
_MOST_DIGITS = 15
"""A ratio is written to at most this many digits; any more would show a float's rounding."""
_ROUND_NUMBERS = np.array([1, 2, 5, 10])


def scale_if_skewed(ax: Any, axes: str, y: np.ndarray) -> None:
    """Give the "x", "y" or "xy" axes an asinh scale if y would crowd them. Call it after drawing."""
    y = y[np.isfinite(y)]
    if not len(y) or y.min() == y.max():
        return
    width = float(np.quantile(np.abs(y[y != 0]), _STRAIGHT))
    if _bulk_share(y) >= _CROWDED or _bulk_share(
        np.arcsinh(y / width)
    ) <= _LEAST_GAIN * _bulk_share(y):
        return
    for name in axes:
        getattr(ax, f"set_{name}scale")("asinh", linear_width=width)
        ax.autoscale_view()
        axis = getattr(ax, f"{name}axis")
        low, high = axis.get_data_interval()
        ticks = _ticks(low, high, width)
        axis.set_ticks(ticks, [f"{each:,.10g}".replace("-", "−") for each in ticks])
        axis.set_ticks([], minor=True)


def _bulk_share(values: np.ndarray) -> float:
    """The share of the values' range that their middle 80% takes. An atom counts as one value."""
    low, high = np.quantile(values, _BULK)
    if low == high:
        low, high = np.quantile(np.unique(values), _BULK)
    return (high - low) / np.ptp(values)


def _ticks(low: float, high: float, width: float) -> np.ndarray:
    """Round numbers that are about evenly spaced along the axis, counting from zero."""
    start, stop = np.arcsinh(np.array([low, high]) / width)
    step = (stop - start) / _NUM_TICKS
    places = step * np.arange(np.ceil(start / step), np.floor(stop / step + _ROUNDING) + 1)
    sizes = width * np.sinh(np.abs(places))
    powers = 10 ** np.floor(np.log10(np.where(sizes > 0, sizes, 1)))
    rounded = (np.sign(places) * powers)[:, None] * _ROUND_NUMBERS
    error = np.abs(sizes[:, None] / powers[:, None] / _ROUND_NUMBERS - 1)
    # The outermost tick is rounded inward, or the axis would end without one.
    nearest = np.where((low <= rounded) & (rounded <= high), error, np.inf).argmin(axis=1)
    ticks = np.unique(rounded[np.arange(len(places)), nearest]) + 0.0  # no −0
    ticks = ticks[(low <= ticks) & (ticks <= high)]
    crowded = len(ticks) > 2 and np.ptp(np.arcsinh(ticks[-2:] / width)) < _LEAST_LAST_GAP * step
    return np.delete(ticks, -2) if crowded else ticks


def ratio_axis(ax: Any, name: str) -> None:
    """Make the "x" or "y" axis logarithmic, with its ratios written as plain numbers."""
    ticker, axis = require("matplotlib.ticker", "plot"), getattr(ax, f"{name}axis")
    ax.set(**{f"{name}scale": "log"})
    axis.set_major_locator(_ratio_locator(ticker, *axis.get_view_interval()))
    axis.set_major_formatter(_ratio_label)
    axis.set_minor_locator(ticker.NullLocator())


def add_ratio_axis(ax: Any, name: str, sign: int) -> None:
    """Add an upper axis that reads each x as the ratio exp(sign·x)."""
    low, high = np.sort(sign * np.clip(ax.get_xlim(), -_MOST_LOG_RATIO, _MOST_LOG_RATIO))
    ticker = require("matplotlib.ticker", "plot")
    locator = _ratio_locator(ticker, np.exp(low), np.exp(high))
    ratios = np.array([each for each in locator.tick_values(np.exp(low), np.exp(high)) if each > 0])
    ratios = ratios[(low <= np.log(ratios)) & (np.log(ratios) <= high)]
    upper = ax.secondary_xaxis("top")
    upper.set_xticks(sign * np.log(ratios), [_ratio_label(each) for each in ratios])
    upper.set_xlabel(name)


def _ratio_label(ratio: float, _position: int | None = None) -> str:
    """A round ratio with all its digits, of which one near 1 may have more than the usual six."""
    short, full = f"{ratio:g}", f"{ratio:.{_MOST_DIGITS}g}"
    return short if np.isclose(float(short), ratio, 10.0 ** (1 - _MOST_DIGITS), 0) else full


def _ratio_locator(ticker: Any, low: float, high: float) -> Any:
    if high < _LEAST_LOG_SPAN * low:
        return ticker.MaxNLocator(_NUM_TICKS + 1, steps=_ROUND_NUMBERS)
    steps = (1, 2, 5) if high < _LEAST_LOG_SPAN**3 * low else (1,)
    return ticker.LogLocator(subs=steps, numticks=2 * _NUM_TICKS)
