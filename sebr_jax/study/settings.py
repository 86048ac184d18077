"""Settings: their checks, their canonical form, their keys, and the grids that share a program."""

import hashlib
import json
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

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


def checked_names(given: Any, argument: str, settings: list[Setting]) -> list[str]:
    """The names of settings that an argument lists, in order. True stands for all."""
    known = sorted({name for each in settings for name in each})
    if isinstance(given, bool):
        return known if given else []
    names = [given] if isinstance(given, str) else list(given or ())
    if unknown := [name for name in names if name not in known]:
        raise ValueError(f"{argument} names {unknown[0]!r}, but the settings have only {known}.")
    return sorted(set(names))


def canonical(setting: Setting) -> str:
    return json.dumps(setting, sort_keys=True)


def setting_key(seed: Sequence[int], setting: Setting) -> np.ndarray:
    """The key into which a replicate's number is folded. Stored studies depend on this formula."""
    digest = hashlib.sha256(f"{list(seed)}{canonical(setting)}".encode()).digest()
    return np.frombuffer(digest[:8], "<u4").astype(np.uint32)


class Grid(NamedTuple):
    """Settings that differ only in values that are traced. Each array has a first axis for them."""

    numbers: list[int]
    """Their places in the study."""
    keys: np.ndarray
    static: Setting
    traced: dict[str, np.ndarray]


def grids(
    settings: list[Setting], seed: Sequence[int], shared: list[str], traced: list[str]
) -> list[Grid]:
    """The `shared` names do not enter a setting's key."""
    members: dict[str, list[int]] = {}
    for number, setting in enumerate(settings):
        shapes = {name: _numbers(setting[name], name).shape for name in traced if name in setting}
        members.setdefault(canonical(setting | shapes), []).append(number)

    def grid(numbers: list[int]) -> Grid:
        own = [settings[each] for each in numbers]
        keys = np.array([setting_key(seed, _without(each, shared)) for each in own])
        names = [name for name in traced if name in own[0]]
        values = {name: _numbers([each[name] for each in own], name) for name in names}
        return Grid(numbers, keys, _without(own[0], traced), values)

    return list(map(grid, members.values()))


def _without(setting: Setting, names: list[str]) -> Setting:
    return {name: value for name, value in setting.items() if name not in names}


def _numbers(value: Any, name: str) -> np.ndarray:
    array = np.array(value)
    is_long = array.dtype.kind in "iu" and (array != array.astype(np.int32)).any()
    if array.dtype.kind not in "biuf" or is_long:
        raise ValueError(
            f"The setting {name!r} is {value!r:.80}, so it cannot be traced. Only floats, booleans, "
            "32-bit integers and tuples of them can."
        )
    return array
