"""Compilation, and code that runs on the host or under a trace."""

import functools
import inspect
from collections.abc import Callable
from typing import Any, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_batching import custom_vmap

from sebr_jax.core.typing import Array, Bool

F = TypeVar("F", bound=Callable[..., Any])


def is_traced(*values: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(values))


def namespace(*values: Any) -> Any:
    """`jax.numpy` if any value is traced, else NumPy."""
    return jnp if is_traced(*values) else np


def compiled(function: F) -> F:
    """`jax.jit` with full-precision matrix products. Keyword-only arguments are static."""
    parameters = inspect.signature(function).parameters.values()
    static_names = [each.name for each in parameters if each.kind is each.KEYWORD_ONLY]

    @functools.wraps(function)
    def precise(*args: Any, **kwargs: Any) -> Any:
        with jax.default_matmul_precision("highest"):
            return function(*args, **kwargs)

    return cast(F, jax.jit(precise, static_argnames=static_names))


def on_host_if_concrete(function: F) -> F:
    """Run a function written for `namespace` in NumPy, or compiled if an argument is traced.

    NumPy works in float64 whatever JAX's precision is, and has nothing to compile.
    """
    traced = compiled(function)

    @functools.wraps(function)
    def dispatch(*args: Any, **kwargs: Any) -> Any:
        if is_traced(args):
            return traced(*args, **kwargs)
        with np.errstate(all="ignore"):
            return function(*jax.tree.map(np.asarray, args), **kwargs)

    return cast(F, dispatch)


def product(left: Any, right: Any) -> Any:
    """left @ right. A small host product avoids BLAS, whose threads then spin and slow XLA's."""
    if is_traced(left, right) or left.size * right.shape[1] > 2**23:
        return left @ right
    return np.einsum("ij,jk->ik", left, right)


def widen(values: Any) -> Any:
    """Floating-point values in the widest precision at hand."""
    if not is_traced(values):
        return np.asarray(values, np.float64)
    return values if jnp.issubdtype(values.dtype, jnp.floating) else values.astype(float)


@custom_vmap
def anywhere(flags: Bool[Array, "..."]) -> Bool[Array, ""]:
    """`any`, over a whole `vmap` too, so that a `cond` on it stays a branch."""
    return flags.any()


@anywhere.def_vmap
def _anywhere_in_stack(_size: int, _batched: Any, flags: Array) -> tuple[Array, bool]:
    return anywhere(flags), False
