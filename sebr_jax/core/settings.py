"""JAX's settings, which belong to a thread: the ones that our code needs, and a caller's own."""

import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import Any, ParamSpec, TypeVar

import jax

P = ParamSpec("P")
T = TypeVar("T")

_CARRIED: tuple[Any, ...] = (
    jax.enable_x64,
    jax.default_device,
    jax.default_matmul_precision,
    jax.default_prng_impl,
    jax.threefry_partitionable,
    jax.numpy_rank_promotion,
    jax.numpy_dtype_promotion,
    jax.debug_nans,
    jax.debug_infs,
)
"""These settings are carried to another thread, since they change what a program computes,
where it runs, or when it raises."""


@contextlib.contextmanager
def usual_promotion() -> Iterator[None]:
    """NumPy's rules of broadcasting and of mixing types, which our formulas assume. It also decorates."""
    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        yield


def has_mesh() -> bool:
    """Whether the caller has set a mesh, under which JAX refuses arrays committed to one device."""
    return not jax.sharding.get_abstract_mesh().empty


def without_mesh() -> contextlib.AbstractContextManager[object]:
    """For a program that has a mesh of its own."""
    return jax.set_mesh(None) if has_mesh() else contextlib.nullcontext()


def for_another_thread(function: Callable[P, T]) -> Callable[P, T]:
    """`function`, under the settings that this thread has now."""
    return functools.partial(_under, [each.value for each in _CARRIED], function)


def _under(values: list[Any], function: Callable[..., T], /, *args: Any, **kwargs: Any) -> T:
    with contextlib.ExitStack() as stack:
        for setting, value in zip(_CARRIED, values, strict=True):
            if setting.value != value:
                stack.enter_context(setting(value))
        return function(*args, **kwargs)
