"""What makes two settings, or two trials, the same."""

import ast
import functools
import hashlib
import inspect
import json
import textwrap
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

Setting = dict[str, Any]
RESERVED = ("replicate", "ok", "error")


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
    for index, setting in enumerate(plain):
        for name in setting:
            if name in RESERVED or not isinstance(name, str):
                raise ValueError(f"A setting cannot be named {name!r}; choose another name.")
        if canonical(setting) in map(canonical, plain[:index]):
            raise ValueError(f"The setting {setting} is listed twice, and would repeat its rows.")
    return plain


def canonical(setting: Setting) -> str:
    return json.dumps(setting, sort_keys=True)


def setting_key(seed: Sequence[int], setting: Setting) -> np.ndarray:
    """The key into which a replicate's number is folded. Stored studies depend on this formula."""
    digest = hashlib.sha256(f"{list(seed)}{canonical(setting)}".encode()).digest()
    return np.frombuffer(digest[:8], "<u4").astype(np.uint32)


def fingerprint(trial: Callable[..., Any]) -> str:
    """A hash of the trial's own code and of the plain values bound to it, not of what it calls."""
    return hashlib.sha256(_describe(trial).encode()).hexdigest()[:16]


def _describe(value: Any, depth: int = 0) -> str:
    if isinstance(value, functools.partial):
        return _describe((value.func, value.args, sorted(value.keywords.items())), depth)
    if isinstance(value, tuple) or (isinstance(value, list) and depth == 0):
        return f"({','.join(_describe(each, depth) for each in value)})"
    if isinstance(value, np.generic | np.ndarray) and value.dtype.kind != "O":
        return hashlib.sha256(value.tobytes()).hexdigest()
    if value is None or isinstance(value, bool | int | float | str):
        return repr(value)
    function = inspect.unwrap(value) if callable(value) else value
    if not inspect.isfunction(function) or depth > 0:
        return getattr(function, "__name__", type(function).__name__)
    bound = tuple(inspect.getclosurevars(function).nonlocals.values())
    return _source(function) + _describe((bound, function.__defaults__), depth + 1)


def _source(function: Any) -> str:
    """The code without comments or layout; for a lambda or a prompt, the names and constants in it."""
    try:
        if function.__name__ != "<lambda>":
            return ast.unparse(ast.parse(textwrap.dedent(inspect.getsource(function))))
    except (OSError, SyntaxError):
        pass
    constants = [each for each in function.__code__.co_consts if not inspect.iscode(each)]
    return repr((function.__name__, function.__code__.co_names, constants))
