"""A table of responses, and the sample that each of its rows belongs to."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from sebr_jax.core import checks
from sebr_jax.frames.columns import reading
from sebr_jax.screening.blocks import as_responses

_SHOWN = 3


class Responses(NamedTuple):
    values: Any
    """(rows, responses), as `screen` takes it. It is the user's own, and no copy."""
    names: pd.Index
    samples: pd.DataFrame
    """Those that have responses."""
    place: np.ndarray
    """The row of `values` that each of those has."""
    listed: np.ndarray
    """Which of the samples that were given they are."""


def read_responses(given: Any, samples: Any) -> Responses:
    """Rows are matched by label if both tables have labels, and otherwise by position."""
    is_annotated = all(hasattr(given, each) for each in ("X", "obs", "var_names"))
    if samples is None and not is_annotated:
        raise ValueError(
            "Pass samples: a frame with the formula's columns and a row for each sample."
        )
    samples = given.obs if samples is None else samples
    frame, values = reading.as_frame(samples), as_responses(given.X if is_annotated else given)
    if isinstance(values, pd.DataFrame):
        _require_numbers(values)
        # The user may sort the frame in place before asking for the fit of one response.
        values = values.copy(deep=False)
    columns = given.var_names if is_annotated else getattr(given, "columns", None)
    names = pd.RangeIndex(values.shape[1]) if columns is None else pd.Index(columns)
    labels = given.obs_names if is_annotated else getattr(given, "index", None)
    if not len(frame):
        raise ValueError("samples has no rows.")
    if names.has_duplicates:
        raise ValueError(
            f"Several responses are named {names[names.duplicated()][0]!r}; rename them."
        )
    if isinstance(labels, pd.Index) and isinstance(samples, pd.DataFrame):
        place = _matched(frame.index, labels, names)
    elif len(frame) == values.shape[0]:
        place = np.arange(len(frame))
        if not frame.index.is_monotonic_increasing and frame.index.isin(place).all():
            checks.warn(
                "samples seems to have been sorted, and responses has no labels to match it to. Rows "
                "are paired by position; if that is right, pass samples.reset_index(drop=True)."
            )
    else:
        fix = " It looks transposed." if values.shape[1] == len(frame) else ""
        raise ValueError(
            f"There are {len(frame):,} samples, but responses has shape {tuple(values.shape)}. It "
            f"needs a row for each sample, and a column for each response.{fix}"
        )
    return Responses(values, names, frame[place >= 0], place[place >= 0], place >= 0)


def _require_numbers(responses: pd.DataFrame) -> None:
    for name, column in responses.select_dtypes(exclude=["number", "bool"]).items():
        if len(text := column[pd.to_numeric(column, errors="coerce").isna() & column.notna()]):
            raise ValueError(
                f"responses holds text ({text.iloc[0]!r}) in row {text.index[0]}, column {name!r}. Move "
                "labels to the index, and write a value under a detection_limit as that limit."
            )


def _matched(samples: pd.Index, rows: pd.Index, columns: pd.Index) -> np.ndarray:
    """The row that has each sample's label, or −1."""
    if samples.equals(rows):
        return np.arange(len(rows))
    # An AnnData holds every label as text.
    if not samples.isin(rows).any():
        samples, rows, columns = (
            each.to_flat_index().map(str) for each in (samples, rows, columns)
        )
    found, across = samples.isin(rows), samples.isin(columns).sum()
    if across > found.sum() or across == len(columns) == len(samples) != len(rows):
        raise ValueError(
            "responses looks transposed, since its columns have the labels of the samples. It needs "
            "a row for each sample, and a column for each response; pass responses.T."
        )
    for name, labels in (("samples", samples), ("responses", rows)):
        if labels.has_duplicates:
            raise ValueError(
                f"Several rows of {name} have the label {labels[labels.duplicated()][0]!r}, so they "
                "cannot be matched. Give each sample its own label in both tables."
            )
    extra, lacking = rows[~rows.isin(samples)], samples[~found]
    if len(extra) and len(lacking):
        raise ValueError(
            f"Rows are matched by their labels, but samples has {len(lacking):,} that responses lacks, "
            f"such as {lacking[:_SHOWN].tolist()}, and responses has {len(extra):,} that samples lacks, "
            f"such as {extra[:_SHOWN].tolist()}. Use set_index on both, or keep only the shared rows."
        )
    for labels, name, other in ((extra, "responses", "samples"), (lacking, "samples", "responses")):
        if len(labels):
            checks.warn(
                f"Dropped {len(labels):,} rows of {name} whose labels {other} lacks, such as "
                f"{labels[:_SHOWN].tolist()}."
            )
    return rows.get_indexer(samples)
