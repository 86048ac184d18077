"""Read the clusters of a frame's rows."""

from typing import Any

import numpy as np
import pandas as pd

from sebr_jax.core import checks
from sebr_jax.engine import registry
from sebr_jax.frames.columns import reading
from sebr_jax.frames.columns.categories import as_category, require_distinct
from sebr_jax.frames.fitting.fitted import RowClusters
from sebr_jax.frames.fitting.weighting import column_of


def clusters_of(
    frame: pd.DataFrame, sampler: registry.Sampler, given: Any, present: np.ndarray
) -> RowClusters:
    """The clusters of the present rows, from a column's name or a label for each row."""
    if not sampler.takes("cluster"):
        raise ValueError(registry.refusal(sampler.name, "cluster"))
    if isinstance(given, str):
        column: str | None = reading.column_name(given, frame)
        labels = reading.find_column(frame, given)
    elif np.shape(given) == (len(frame),):
        reading.warn_if_reordered(given, "cluster", frame.index)
        column, labels = column_of(given, frame), reading.as_labels(given, "cluster")
    else:
        raise ValueError(
            f"cluster must be the name of one column, or a label for each of the {len(frame):,} "
            f"rows, but has shape {np.shape(given)}."
        )
    codes = label_codes(labels[present], "cluster")
    if (codes < 0).all():
        raise ValueError(
            "cluster is missing in every row." if len(codes) else "The frame has no rows."
        )
    if missing := (codes < 0).sum():
        checks.warn(f"Dropped {missing:,} of {len(codes):,} rows with no label in cluster.")
    return RowClusters(codes, column)


def label_codes(labels: pd.Series, name: str) -> np.ndarray:
    """The number of each row's label, or −1 if it has none."""
    category = as_category(labels.astype(object)).cat
    require_distinct(category.categories.tolist(), name)
    reading.warn_of_likely_typos(labels)
    return category.codes.to_numpy(int)
