"""The plot of `summarize_study`."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from sebr_jax.core import checks
from sebr_jax.frames.plots.drawing import axes_of, draw_intervals, draw_legend, literal, new_panels
from sebr_jax.study.summary import MEASURES

_ERRORS = 1.96
"""A 95% interval reaches this many Monte Carlo standard errors to each side."""
_PANEL_WIDTH, _PANEL_HEIGHT, _ROW_HEIGHT = 3.6, 2.8, 0.25
_WORDS = {"empirical_se": "empirical SE", "model_se": "model-based SE", "rmse": "RMSE"}


def study(
    summary: Any,
    measures: str | Sequence[str] | None = None,
    *,
    x: str | None = None,
    ax: Any = None,
) -> Any:
    """A study's measures in each setting, with 95% intervals for their Monte Carlo error.

    Args:
        summary: What `summarize_study` returned.
        measures: One or more of its measures, each of which gets a panel. By default, all.
        x: A setting to draw curves along, as for a power curve. By default each setting has a row.
        ax: The axes to draw on, one for each measure.

    Returns:
        The axes, or for several measures an array of them.
    """
    known = [each for each in MEASURES if each in getattr(summary, "columns", ())]
    if not known:
        raise ValueError(
            "summary has no measure. Pass a table of summarize_study, in which a replicate succeeded."
        )
    chosen = [measures] if isinstance(measures, str) else list(measures or known)
    settings = summary.index.to_frame(index=False)[[name for name in summary.index.names if name]]
    if x is not None:
        checks.as_choice(x, "x", list(settings))
    others = [name for name in settings if name != x and settings[name].nunique(dropna=False) > 1]
    labels = [
        ", ".join(f"{name} = {value}" for name, value in zip(others, row, strict=True))
        for row in settings[others].astype(object).to_numpy()
    ]
    height = _PANEL_HEIGHT if x else 1 + _ROW_HEIGHT * len(labels)
    axes = new_panels(len(chosen), _PANEL_WIDTH, height) if ax is None else np.ravel(ax)
    if len(axes) != len(chosen):
        raise ValueError(f"There are {len(chosen)} measures to draw, but ax has {len(axes)} axes.")
    versus = summary.attrs.get("versus")
    for each, measure in zip(axes, chosen, strict=True):
        value = summary[checks.as_choice(measure, "A measure", known)].to_numpy()
        error = _ERRORS * summary[f"{measure}_mcse"].to_numpy()
        name = _WORDS.get(measure, measure)
        name += "".join(f",\nless that at {n} = {v}" for n, v in (versus or {}).items())
        ideal = 0 if versus else {"bias": 0, "coverage": summary.attrs.get("level")}.get(measure)
        if x is None:
            ends = value, value - error, value + error
            draw_intervals(axes_of(each, xlabel=name), labels, {"": ends}, ideal)
            each.tick_params(labelleft=ax is not None or each.get_subplotspec().is_first_col())
        else:
            axes_of(each, xlabel=x, ylabel=name)
            _draw_curves(each, settings[x], np.array(labels), value, error, ideal)
    if x is not None and others:
        last = [each for each in axes if ax is not None or each.get_subplotspec().is_first_row()][
            -1
        ]
        draw_legend(last)
        last.get_legend().set(loc="upper left", bbox_to_anchor=(1, 1))
    return axes[0] if len(chosen) == 1 else axes


def _draw_curves(
    ax: Any, x: Any, labels: np.ndarray, value: np.ndarray, error: np.ndarray, ideal: float | None
) -> None:
    is_number = x.dtype.kind in "iuf"
    order = np.argsort(x.to_numpy(), kind="stable") if is_number else np.arange(len(x))
    at = x.to_numpy() if is_number else np.array([literal(each) for each in x])
    for label in dict.fromkeys(labels):
        own = order[labels[order] == label]
        (line,) = ax.plot(at[own], value[own], "o-", markersize=3, label=literal(label))
        ax.vlines(at[own], (value - error)[own], (value + error)[own], color=line.get_color())
    if ideal is not None:
        ax.axhline(ideal, color="0.6", lw=1, zorder=0)
