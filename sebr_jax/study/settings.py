"""Settings: their checks, their canonical form, and the key that each one gets."""

import hashlib
import json
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

Setting = dict[str, Any]
RESERVED = ("replicate", "ok", "failure")


def _plain(value: Any, name: str) -> Any:
    if isinstance(value, np.generic):
        return value.item()
    if isinstance(value, list | tuple):
        return tuple(_plain(each, name) for each in value)
    if value is None or isinstance(value, bool | int | float | str):
        return value
    raise ValueError(
        f"The setting {name!r} is a {type(value).__name__}. Settings are stored and hashed, so use "
        "numbers, text, booleans, None or tuples, and look other things up by name in the trial."
    )


def checked_settings(settings: Sequence[Mapping[str, Any]]) -> list[Setting]:
    listed = [] if isinstance(settings, Mapping) else list(settings)
    if not listed or not all(isinstance(each, Mapping) for each in listed):
        raise ValueError(
            "settings must be a list of dicts, such as [{'n': 50}, {'n': 200}] or [{}]."
        )
    plain = [{name: _plain(value, name) for name, value in each.items()} for each in listed]
    seen: set[str] = set()
    for setting in plain:
        for name in setting:
            if name in RESERVED or not isinstance(name, str):
                raise ValueError(f"A setting cannot be named {name!r}; choose another name.")
        if canonical(setting) in seen:
            raise ValueError(f"The setting {setting} is listed twice, and would repeat its rows.")
        seen.add(canonical(setting))
    return plain


def canonical(setting: Setting) -> str:
    return json.dumps(setting, sort_keys=True)


def setting_key(seed: Sequence[int], setting: Setting) -> np.ndarray:
    """The key into which a replicate's number is folded. Stored studies depend on this formula."""
    digest = hashlib.sha256(f"{list(seed)}{canonical(setting)}".encode()).digest()
    return np.frombuffer(digest[:8], "<u4").astype(np.uint32)
