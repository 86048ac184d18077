"""What makes two trials the same. Stored studies resume only while this hash stays as it is."""

import ast
import contextlib
import dis
import functools
import hashlib
import inspect
import textwrap
from collections.abc import Callable, Iterator, Mapping
from types import CodeType
from typing import Any

import jax
import numpy as np

_NAME_LISTS = ("__dict__", "__slots__", "_fields")
_CONSTANT = bool | int | float | str | tuple | np.generic | np.ndarray | jax.Array


def fingerprint(trial: Callable[..., Any]) -> str:
    """A hash of the trial's own code and of the constants that it names, not of what it calls."""
    return hashlib.sha256(_describe_trial(trial).encode()).hexdigest()[:16]


def _describe_trial(trial: Any) -> str:
    if isinstance(trial, functools.partial):
        return _describe_trial(trial.func) + _describe((trial.args, trial.keywords), True)
    if inspect.ismethod(trial):
        return _describe_trial(trial.__func__) + _describe_owner(trial.__self__, trial.__func__)
    if hasattr(trial, "__wrapped__"):
        return _describe_trial(trial.__wrapped__)
    if not inspect.isfunction(trial):
        return (
            _describe_trial(trial.__call__)
            if inspect.ismethod(trial.__call__)
            else _describe(trial)
        )
    code, named = trial.__code__, dict[str, Any]()
    for name in _operands(code, "LOAD_GLOBAL") - _operands(code, "STORE_GLOBAL"):
        named[name] = trial.__globals__.get(name)
    for name, cell in zip(code.co_freevars, trial.__closure__ or (), strict=True):
        if name not in _operands(code, "STORE_DEREF"):
            with contextlib.suppress(ValueError):  # not bound yet
                named[name] = cell.cell_contents
    defaults = _describe((trial.__defaults__, trial.__kwdefaults__), True)
    return _source(trial) + _describe_constants(named) + defaults


def _describe_owner(owner: Any, method: Any) -> str:
    """The attributes of a trial's object, but for those that the trial itself sets."""
    changing = _operands(inspect.unwrap(method).__code__, "STORE_ATTR")
    names = [name for each in _NAME_LISTS for name in getattr(owner, each, ())]
    kept = (name for name in names if name not in changing and not name.startswith("__"))
    return _describe_constants({name: getattr(owner, name, None) for name in kept})


def _describe_constants(named: dict[str, Any]) -> str:
    values = (named[name] for name in sorted(named))
    return repr([_describe(v) for v in values if isinstance(v, _CONSTANT) or callable(v)])


def _describe(value: Any, is_argument: bool = False) -> str:
    """A value as text to hash. Lists and dicts count only as arguments, as others may be logs."""
    if isinstance(value, functools.partial):
        return _describe(value.func) + _describe((value.args, value.keywords), True)
    if isinstance(value, Mapping) and is_argument:
        return _describe(sorted(value.items(), key=lambda item: str(item[0])), True)
    if isinstance(value, tuple) or (isinstance(value, list) and is_argument):
        return f"({','.join(_describe(each, is_argument) for each in value)})"
    if isinstance(value, jax.Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key):
        value = jax.random.key_data(value)
    if isinstance(value, np.generic | np.ndarray | jax.Array) and value.dtype.kind != "O":
        return hashlib.sha256(np.asarray(value).tobytes()).hexdigest()
    if value is None or isinstance(value, bool | int | float | str):
        return repr(value)
    return getattr(value, "__name__", type(value).__name__)


def _nested(code: CodeType) -> Iterator[CodeType]:
    """The code, and that of every function, lambda and comprehension inside it."""
    yield code
    for each in code.co_consts:
        if inspect.iscode(each):
            yield from _nested(each)


def _operands(code: CodeType, operation: str) -> set[str]:
    steps = (step for each in _nested(code) for step in dis.get_instructions(each))
    return {step.argval for step in steps if step.opname == operation}


def _source(function: Any) -> str:
    """The code without comments or layout; for a lambda or a prompt, its bytecode."""
    if function.__name__ != "<lambda>":
        with contextlib.suppress(OSError, SyntaxError):
            return ast.unparse(ast.parse(textwrap.dedent(inspect.getsource(function))))
    return repr(
        [
            (code.co_code, code.co_names, [_literal(each) for each in code.co_consts])
            for code in _nested(function.__code__)
        ]
    )


def _literal(constant: Any) -> str:
    """A constant as text, without the addresses and set order that differ between processes."""
    if isinstance(constant, frozenset):
        return repr(sorted(map(repr, constant)))
    return "" if inspect.iscode(constant) else repr(constant)
