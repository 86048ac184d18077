"""The labels of groups: how each is shown, and the seed that it gives."""

import hashlib
import json
from collections.abc import Mapping
from typing import Any

from sebr_jax.core.checks import warn
from sebr_jax.core.extras import require
from sebr_jax.frames.fitting.fitted import Label

_SEED_BYTES = 8
"""A group's seed takes this many bytes of the digest, which fill the two 32-bit words of a key."""


def shown(label: Label) -> Any:
    """The label as users write it: a tuple only if there are several columns."""
    return label if len(label) > 1 else label[0]


def seed_of(seed: int, label: Label) -> int:
    """A group's seed, from a digest, since Python's own hash of text differs between processes."""
    digest = hashlib.sha256(json.dumps([seed, *label]).encode()).digest()
    return int.from_bytes(digest[:_SEED_BYTES], "big")


def series(entries: list[tuple[Label, str]], by: tuple[str, ...], name: str) -> Any:
    pd = require("pandas", "formula")
    table = pd.DataFrame([label for label, _ in entries], columns=list(by))
    index = pd.MultiIndex.from_frame(table) if len(by) > 1 else pd.Index(table[by[0]])
    return pd.Series([text for _, text in entries], index, name=name, dtype=object)


def warn_once(messages: Mapping[Label, list[str]], advice: str = "") -> None:
    if messages:
        label, (first, *_) = next(iter(messages.items()))
        warn(f"Groups with warnings: {len(messages):,}{advice}. In {shown(label)!r}: {first}")
