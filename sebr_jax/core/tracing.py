"""Compilation, and code that runs on the host or under a trace."""

import functools
import inspect
from collections.abc import Callable
from typing import Any, TypeVar, cast

import jax
import jax.numpy as jnp
import jaxlib
import numpy as np
from jax import lax
from jax.custom_batching import custom_vmap
from jax.extend.core import get_opaque_trace_state

from sebr_jax.core.typing import Array, Bool

T = TypeVar("T")
F = TypeVar("F", bound=Callable[..., Any])

_SMALL_INPUT = 2**17
_SERIAL_PRODUCT = 2**18
"""Multiplications up to which OpenBLAS uses one thread."""


def is_traced(*values: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(values))


def under_transformation() -> bool:
    """Whether the caller runs inside `jit`, `vmap` or the like, even with concrete arguments."""
    now = get_opaque_trace_state()
    with jax.core.eval_context():
        return now != get_opaque_trace_state()


def namespace(*values: Any) -> Any:
    """`jax.numpy` if any value is traced, else NumPy."""
    return jnp if is_traced(*values) else np


def compiled(function: F, **jit_options: Any) -> F:
    """`jax.jit` with full-precision matrix products. Keyword-only arguments are static."""
    parameters = inspect.signature(function).parameters.values()
    static_names = [each.name for each in parameters if each.kind is each.KEYWORD_ONLY]

    @functools.wraps(function)
    def precise(*args: Any, **kwargs: Any) -> Any:
        with jax.default_matmul_precision("highest"):
            return function(*args, **kwargs)

    return cast(F, jax.jit(precise, static_argnames=static_names, **jit_options))


def compiled_quickly(function: F) -> F:
    """`compiled`, for a sampler: a long program, whose first call on small data is all compilation.

    jaxlib 0.10.2 still has XLA's older CPU code generator, which takes 40% less time and makes
    code up to 20% slower. Only an outermost `jit` may ask for it.
    """
    usual = compiled(function)
    if jaxlib.__version__ != "0.10.2":
        return usual
    quick = compiled(function, compiler_options={"xla_cpu_use_fusion_emitters": False})

    @functools.wraps(function)
    def dispatch(*args: Any, **kwargs: Any) -> Any:
        small = sum(map(np.size, jax.tree.leaves(args))) < _SMALL_INPUT
        return (quick if small and not under_transformation() else usual)(*args, **kwargs)

    return cast(F, dispatch)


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
    """left @ right. A small host product goes in pieces, or BLAS's threads would spin and slow XLA's."""
    rows = _SERIAL_PRODUCT // max(right.size, 1)
    if is_traced(left, right) or not rows < len(left) <= 32 * rows:
        return left @ right
    return np.concatenate([left[at : at + rows] @ right for at in range(0, len(left), rows)])


def widen(values: Any) -> Any:
    """Floating-point values in the widest precision at hand."""
    if not is_traced(values):
        return np.asarray(values, np.float64)
    return values if jnp.issubdtype(values.dtype, jnp.floating) else values.astype(float)


def materialize(values: T) -> T:
    """Make XLA compute these arrays once and store them, instead of fusing them into their users.

    On CPU a barrier alone is removed before fusion; a branch that it hides is not.
    """
    always = lax.optimization_barrier(jnp.array(True))
    return lax.cond(always, lambda: values, lambda: jax.tree.map(jnp.zeros_like, values))


@custom_vmap
def anywhere(flags: Bool[Array, "..."]) -> Bool[Array, ""]:
    """`any`, over a whole `vmap` too, so that a `cond` on it stays a branch."""
    return flags.any()


@anywhere.def_vmap
def _anywhere_in_stack(_size: int, _batched: Any, flags: Array) -> tuple[Array, bool]:
    return anywhere(flags), False
