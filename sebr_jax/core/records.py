"""Immutable pytrees."""

import copy
import dataclasses
import functools
from typing import Any, TypeVar, dataclass_transform

import jax
import jax.numpy as jnp
import numpy as np

from sebr_jax.core.tracing import to_numpy, xp
from sebr_jax.core.typing import Array, Bool, Int

T = TypeVar("T")


def static(**options: Any) -> Any:
    """A field that is part of the tree's structure, not a leaf."""
    return dataclasses.field(metadata={"static": True}, **options)


def per_draw(**options: Any) -> Any:
    """A field whose first axis runs over posterior draws."""
    return dataclasses.field(metadata={"per_draw": True}, **options)


def lazy() -> Any:
    """A field that may be given a `functools.partial`, which is called when the field is first read."""
    return _Lazy()


@dataclass_transform(frozen_default=True, field_specifiers=(static, per_draw, lazy))
def record(cls: type[T]) -> type[T]:
    """Make a class a frozen dataclass and a pytree."""
    return _registered(dataclasses.dataclass(frozen=True, eq=False, repr=False)(cls))


def unshared(tree: T) -> T:
    """With a new view of each 64-bit NumPy array.

    JAX 0.10 remembers the precision in which it first read such an array, and fails when it meets
    the same one after `enable_x64` has changed. This can go when it no longer does.
    """
    return jax.tree.map(
        lambda leaf: leaf.view() if type(leaf) is np.ndarray and leaf.itemsize == 8 else leaf, tree
    )


def _registered(cls: Any) -> Any:
    """The dataclass, as a pytree whose structure differs from that of every other class.

    To JAX 0.10, two classes under `register_dataclass` with like fields have equal structures. When
    their hashes nearly collide, `jit` then runs the program of one noise law for another.
    """
    fields = dataclasses.fields(cls)
    fixed = [each.name for each in fields if each.metadata.get("static")]
    arrays = [each.name for each in fields if each.name not in fixed]
    names, keys = fixed + arrays, [jax.tree_util.GetAttrKey(name) for name in arrays]
    # Users may pass such a record to JAX in either precision.
    prepare = unshared if getattr(cls, "_outlives_precision", False) else tuple

    def flatten(value: Any) -> tuple[Any, Any]:
        children = prepare([getattr(value, name) for name in arrays])
        return children, tuple([getattr(value, name) for name in fixed])

    def with_keys(value: Any) -> tuple[Any, Any]:
        children, statics = flatten(value)
        return zip(keys, children, strict=True), statics

    def unflatten(statics: Any, children: Any) -> Any:
        # A frozen dataclass's own `__init__` is slow, and a small fit rebuilds over a hundred records.
        value = object.__new__(cls)
        vars(value).update(zip(names, (*statics, *children), strict=True))
        return value

    jax.tree_util.register_pytree_with_keys(cls, with_keys, unflatten, flatten)
    return cls


def replaced(value: T, **changes: Any) -> T:
    """`dataclasses.replace`, which leaves a `lazy` field unread."""
    result = copy.copy(value)
    vars(result).update(changes)
    return result


def on_the_host(value: T) -> T:
    """A record with its arrays in NumPy. A `lazy` field that is yet to be read will give NumPy arrays."""
    fields = (each.name for each in dataclasses.fields(value) if "static" not in each.metadata)  # type: ignore[arg-type]
    held = {name: vars(value)[name] for name in fields}
    return replaced(
        value, **to_numpy({k: v for k, v in held.items() if not isinstance(v, functools.partial)})
    )


def select_draws(tree: T, indices: Int[Array, " kept"]) -> T:
    """Index every `per_draw` field, at any depth."""
    if not dataclasses.is_dataclass(tree) or isinstance(tree, type):
        return tree
    changes = {}
    for field in dataclasses.fields(tree):
        value = getattr(tree, field.name)
        if field.metadata.get("per_draw"):
            changes[field.name] = jax.tree.map(lambda leaf: jnp.asarray(leaf)[indices], value)
        else:
            changes[field.name] = select_draws(value, indices)
    return dataclasses.replace(tree, **changes)


def blank_unless(ok: Bool[Array, ""], tree: T) -> T:
    """Turn every floating-point leaf into NaN when `ok` is false."""

    def blank(leaf: Array) -> Array:
        return xp.where(ok, leaf, jnp.nan) if leaf.dtype.kind == "f" else leaf

    return jax.tree.map(blank, tree)


class _Lazy:
    def __set_name__(self, owner: type, name: str) -> None:
        self.name = name

    def __set__(self, instance: Any, value: Any) -> None:
        vars(instance)[self.name] = value

    def __get__(self, instance: Any, owner: type) -> Any:
        if instance is None:
            raise AttributeError(self.name)  # to a dataclass, this says that there is no default
        if isinstance(value := vars(instance)[self.name], functools.partial):
            value = vars(instance)[self.name] = value()
        return value
