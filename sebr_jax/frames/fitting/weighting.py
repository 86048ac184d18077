"""Read the weights of a frame's rows, and leave out the rows that weigh nothing."""

from typing import TYPE_CHECKING, Any

import numpy as np

from sebr_jax.core import checks
from sebr_jax.core.typing import Data
from sebr_jax.engine import registry
from sebr_jax.frames.fitting.fitted import FrameFit, RowWeights

if TYPE_CHECKING:
    from pandas import DataFrame


def checked_weights(values: Data, name: str, labels: Any = None) -> np.ndarray:
    """Valid weights as floats. Errors name a row by its entry in `labels`, or else by its position."""
    weights = checks.as_vector(values, name).astype(float)
    labels = range(len(weights)) if labels is None else labels
    checks.require_same_rows(weights, name, labels, "the frame")
    valid = (weights >= 0) & (weights < np.inf)
    if not valid.all():
        row = valid.argmin()
        shown = "missing" if np.isnan(weights[row]) else f"{weights[row]:g}"
        raise ValueError(
            f"{name} is {shown} in row {labels[row]}. Weights must be finite and not negative; "
            "give a row weight 0 to leave it out."
        )
    if len(weights) and not weights.any():
        raise ValueError(
            f"{name} is zero in every row, from row {labels[0]} on, so there is nothing to fit."
        )
    return weights


def present_rows(
    frame: "DataFrame", sampler: registry.Sampler, weights: Any, sampling_weights: Any
) -> tuple[np.ndarray, RowWeights | None]:
    """Which rows have a positive weight, and their weights. No other cell has been read yet."""
    if sampling_weights is None:
        if weights is None:
            return np.ones(len(frame), bool), None
        read = _read(frame, weights, "weights")
    elif weights is not None:
        raise ValueError("Pass weights or sampling_weights, not both.")
    elif sampler.takes("sampling_weights"):
        read = _read(frame, sampling_weights, "sampling_weights")
    else:
        able = registry.names_of(lambda each: each.takes("sampling_weights"))
        raise ValueError(f"{sampler.name} takes no sampling_weights; use {' or '.join(able)}.")
    present = read.values > 0
    return present, read.of(present)


def weights_in(frame: "DataFrame", result: FrameFit) -> np.ndarray:
    """The weights of a frame's rows: from the fit's weight column if it has that, and else ones."""
    from sebr_jax.frames.columns.reading import column_name

    fitted = result._weights
    if fitted and fitted.column and column_name(fitted.column, frame) in frame:
        return _read(frame, fitted.column, fitted.argument).values
    # A shorter frame is a choice of rows or a grid, but this one may well be the fitted frame.
    if fitted and len(frame) >= result.num_rows:
        cause = f"it has no column {fitted.column!r}"
        if not fitted.column:
            cause = f"they came as an array; fit with {fitted.argument}= the name of a column"
        checks.warn(f"The frame's rows count once each, without the fit's weights: {cause}.")
    return np.ones(len(frame))


def _read(frame: "DataFrame", given: Any, argument: str) -> RowWeights:
    from sebr_jax.frames.columns import reading

    if not isinstance(given, str):
        reading.warn_if_reordered(given, argument, frame.index)
        values = checked_weights(given, argument, frame.index)
        return RowWeights(values, argument, column_of(given, frame))
    name = reading.column_name(given, frame)
    column = reading.read_column(reading.find_column(frame, name), "number")
    if column.kind != "number":
        raise ValueError(f"{argument} must be numbers, but column {name!r} holds a {column.kind}.")
    values = column.values
    if values.hasnans:
        # A row with no value at all is a spreadsheet's empty line, and is dropped as incomplete.
        values = values.mask(frame.isna().all(axis=1).to_numpy(), 1)
    values = checked_weights(values, f"Column {name!r} ({argument})", frame.index)
    return RowWeights(values, argument, name)


def column_of(given: Any, frame: "DataFrame") -> str | None:
    """The column that an argument passed as frame["w"] is, which a dot must then leave out."""
    name = getattr(given, "name", None)
    if not isinstance(name, str) or name not in frame:
        return None
    return name if frame[name].equals(given) or _are_equal(frame[name], given) else None


def _are_equal(column: Any, given: Any) -> bool:
    return not column.hasnans and np.array_equal(column, given)
