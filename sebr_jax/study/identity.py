"""What makes two settings, or two trials, the same."""

import ast
import dis
import functools
import hashlib
import inspect
import json
import textwrap
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import numpy as np

Setting = dict[str, Any]
RESERVED = ("replicate", "ok", "failure")
_CONSTANT = bool | int | float | str | tuple | np.generic | np.ndarray | jax.Array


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
    """A hash of the trial's own code and of the constants that it names, not of what it calls."""
    return hashlib.sha256(_describe(trial, is_trial=True).encode()).hexdigest()[:16]


def _describe(value: Any, is_trial: bool = False, is_argument: bool = False) -> str:
    """Lists and dicts count only as arguments: elsewhere they may be logs or caches."""
    if isinstance(value, functools.partial):
        return _describe(value.func, is_trial) + _describe(
            (value.args, value.keywords), is_argument=True
        )
    if isinstance(value, Mapping) and is_argument:
        return _describe(sorted(value.items(), key=lambda item: str(item[0])), is_argument=True)
    if isinstance(value, tuple) or (isinstance(value, list) and is_argument):
        return f"({','.join(_describe(each, is_argument=is_argument) for each in value)})"
    if (
        isinstance(value, np.generic | np.ndarray | jax.Array)
        and getattr(value.dtype, "kind", "O") != "O"
    ):
        return hashlib.sha256(np.asarray(value).tobytes()).hexdigest()
    if value is None or isinstance(value, bool | int | float | str):
        return repr(value)
    function = inspect.unwrap(value) if callable(value) else value
    if not (is_trial and inspect.isfunction(function)):
        return getattr(function, "__name__", type(function).__name__)
    outer = inspect.getclosurevars(function)
    assigned = {
        each.argval for each in dis.get_instructions(function) if each.opname.startswith("STORE")
    }
    constants = sorted(
        item for item in {**outer.globals, **outer.nonlocals}.items() if item[0] not in assigned
    )
    bound = [
        _describe(each) for _, each in constants if isinstance(each, _CONSTANT) or callable(each)
    ]
    defaults = _describe((function.__defaults__, function.__kwdefaults__), is_argument=True)
    return _source(function) + repr(bound) + defaults


def _source(function: Any) -> str:
    """The code without comments or layout; for a lambda or a prompt, its bytecode."""
    try:
        if function.__name__ != "<lambda>":
            return ast.unparse(ast.parse(textwrap.dedent(inspect.getsource(function))))
    except (OSError, SyntaxError):
        pass
    code = function.__code__
    return repr(
        (code.co_code, code.co_names, [each for each in code.co_consts if not inspect.iscode(each)])
    )
