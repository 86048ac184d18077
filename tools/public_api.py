"""What is public, for the reference and for the test of its docstrings."""

import inspect
from collections.abc import Iterator
from typing import Any

import sebr_jax as sj
from sebr_jax.frames.validation.cross_validation import CrossValidation
from sebr_jax.posterior.effect import Effect


def is_ours(thing: Any) -> bool:
    return getattr(thing, "__module__", "").startswith("sebr_jax.")


def exported(module: Any) -> list[Any]:
    """Its public functions and classes."""
    things = [getattr(module, name) for name in module.__all__]
    return [each for each in things if not inspect.ismodule(each)]


def top_level() -> list[Any]:
    """What `sebr_jax` exports, and the classes that have no public name but are returned."""
    things = exported(sj)
    functions = filter(inspect.isfunction, things)
    returned = [inspect.signature(each).return_annotation for each in functions]
    classes = [each for each in returned if inspect.isclass(each) and is_ours(each)]
    return list(dict.fromkeys([*things, *classes, CrossValidation, Effect]))


def members(cls: type) -> Iterator[Any]:
    """The public methods and properties that this package gave a class, as functions."""
    for name, member in inspect.getmembers(cls):
        function = member.fget if isinstance(member, property) else member
        if not name.startswith("_") and inspect.isfunction(function) and is_ours(function):
            yield function
