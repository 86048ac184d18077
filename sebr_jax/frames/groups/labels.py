"""The labels of groups: which rows have each, how it is shown, and the seed that it gives."""

import hashlib
import json
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from sebr_jax.core.checks import warn
from sebr_jax.frames.columns import reading
from sebr_jax.frames.fitting.fitted import Label

_SEED_BYTES = 8
"""The two words of a key."""


def column_names(by: Any, frame: pd.DataFrame) -> tuple[str, ...]:
    names = list(by) if isinstance(by, list | tuple | pd.Index) else [by]
    if not names or not all(isinstance(each, str) for each in names):
        raise ValueError(f"by must be a column's name or a list of them, not {by!r:.80}.")
    if len(set(names)) < len(names):
        raise ValueError(f"by names a column twice: {names}.")
    return tuple(reading.spelled(name, frame) for name in names)


def rows_by_label(frame: pd.DataFrame, by: tuple[str, ...]) -> dict[Label, np.ndarray]:
    """The positions of each group's rows, in the order of the labels. A missing label has none."""
    columns = [reading.find_column(frame, reading.spelled(name, frame)) for name in by]
    categories = [reading.as_category(each).cat for each in columns]
    codes = np.column_stack([each.codes for each in categories])
    labelled = np.flatnonzero((codes >= 0).all(axis=1))
    if not len(labelled):
        return {}
    ordered = labelled[np.lexsort(codes[labelled].T[::-1])]
    starts = np.flatnonzero(np.diff(codes[ordered], axis=0).any(axis=1)) + 1
    levels = [each.categories.tolist() for each in categories]
    return {
        tuple(known[code] for known, code in zip(levels, codes[rows[0]], strict=True)): rows
        for rows in np.split(ordered, starts)
    }


def as_label(given: Any) -> Label:
    return tuple(map(reading.as_level, given if isinstance(given, tuple) else (given,)))


def shown(label: Label) -> Any:
    """As users write it: a tuple only if there are several columns."""
    return label if len(label) > 1 else label[0]


def seed_of(seed: int, label: Label) -> int:
    """From a digest, since Python's own hash of text differs between processes."""
    digest = hashlib.sha256(json.dumps([seed, *label]).encode()).digest()
    return int.from_bytes(digest[:_SEED_BYTES], "big")


def series(entries: list[tuple[Label, str]], by: tuple[str, ...], name: str) -> pd.Series:
    table = pd.DataFrame([label for label, _ in entries], columns=list(by))
    index = pd.MultiIndex.from_frame(table) if len(by) > 1 else pd.Index(table[by[0]])
    return pd.Series([text for _, text in entries], index, name=name, dtype=object)


def warn_once(messages: Mapping[Label, list[str]], advice: str = "") -> None:
    if messages:
        label, (first, *_) = next(iter(messages.items()))
        warn(f"Groups with warnings: {len(messages):,}{advice}. In {shown(label)!r}: {first}")
