"""Shared workarounds for faults and slow spots of XLA, jaxlib or BLAS. Each says when it can go."""

import functools
import itertools
from collections.abc import Callable
from typing import Any, TypeVar, cast

import jax
import jax.numpy as jnp
import jaxlib
import numpy as np
from jax import lax
from jax.custom_batching import custom_vmap
from jax.extend.core import jaxprs_in_params

from sebr_jax.core.tracing import compiled, on_host, under_transformation
from sebr_jax.core.typing import Array

T = TypeVar("T")
F = TypeVar("F", bound=Callable[..., Any])

_SMALL_INPUT = 2**18
"""A sampler whose arguments hold fewer numbers than this takes longer to compile than to run,
so it gets the quicker compiler."""


def materialize(values: T) -> T:
    """Make XLA store these arrays on CPU, where it would compute them again in each of their users.

    A barrier alone is removed before fusion; a branch that it hides is not. On a GPU a branch
    waits for the host, so nothing is done there. It can go when CPU fusion respects barriers.
    """
    if on_host():
        return values
    always = branch_on_cpu(lax.optimization_barrier(jnp.array(True)))
    return lax.cond(always, lambda: values, lambda: jax.tree.map(jnp.zeros_like, values))


def unfused(operand: Array) -> Array:
    """Keep the making of an operand out of its matrix product, which XLA may fail to tile for a GPU.

    It can go when `benchmarks.gpu_program` compiles strata without it.
    """
    return operand if on_host() else lax.optimization_barrier(operand)


def branch_on_cpu(condition: Array) -> Array:
    """The condition on a CPU. Elsewhere it is the constant True, and XLA removes the branch."""
    return lax.platform_dependent(condition, cpu=lambda same: same, default=jnp.ones_like)


def compiled_quickly(function: F) -> F:
    """`compiled`, for a sampler: a long program, whose first call on small data is all compilation.

    jaxlib 0.10.2 still has XLA's older CPU code generator, which takes 40% less time and makes
    code up to 20% slower. Only an outermost `jit` may ask for it. It goes with that version.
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


def wide_product(word: Array, constant: int) -> tuple[Array, Array]:
    """The high and low halves of a 32-bit word times a constant.

    `lax.mulhi`, and with it JAX's own Philox, cannot be sharded in jaxlib 0.10. It can replace
    this once it can.
    """
    if on_host():
        halves: Any = np.multiply(word, constant, dtype="<u8")[..., None].view("<u4")
        return halves[..., 1], halves[..., 0]
    factor, shift = jnp.asarray(np.uint32(constant)), jnp.asarray(np.uint32(32))
    with jax.enable_x64(True):
        whole = word.astype(np.uint64) * factor.astype(np.uint64)
        high = (whole >> shift.astype(np.uint64)).astype(np.uint32)
    return high, word * factor


def one_at_a_time(function: Callable[..., Any]) -> Callable[..., Any]:
    """Wrap a JAX function of arrays, whose first argument is a matrix to factorize, for `vmap`.

    On CPU, jaxlib 0.10 spreads a batch of matrices over XLA's own threads and waits for them, so
    two such calls at once can wait for each other forever. Here a batch is a loop on CPU. It can
    go when batched LAPACK calls no longer block a thread of that pool.
    """
    wrapped = custom_vmap(function)

    @wrapped.def_vmap
    def rule(_size: int, batched: list[bool], *arrays: Array) -> tuple[Any, Any]:
        together = jax.vmap(function, [0 if each else None for each in batched])

        def in_turn(*arrays: Array) -> Any:
            def one(own: list[Array]) -> Any:
                taken = iter(own)
                pairs = zip(arrays, batched, strict=True)
                return wrapped(*(next(taken) if each else array for array, each in pairs))

            return lax.map(one, list(itertools.compress(arrays, batched)))

        if batched[0]:
            result = lax.platform_dependent(*arrays, cpu=in_turn, default=together)
        else:
            result = one_at_a_time(together)(*arrays)
        return result, jax.tree.map(lambda _: True, result)

    return wrapped


def can_run_side_by_side(jaxpr: Any) -> bool:
    """Whether several threads may run batches of a traced program at once.

    A factorization outside `one_at_a_time` could hang as it describes, and a callback is the
    caller's own code, which may not expect threads.
    """
    for equation in jaxpr.eqns:
        name = equation.primitive.name
        if hasattr(lax.linalg, f"{name}_p") or "callback" in name or name == "ffi_call":
            return False
        inner = () if name == "custom_vmap_call" else jaxprs_in_params(equation.params)
        if not all(map(can_run_side_by_side, inner)):
            return False
    return True


def row_means(values: Array) -> Array:
    """The mean along the last axis, as a product. It can go when XLA vectorizes sums on CPU too."""
    return values @ jnp.full(values.shape[-1], 1 / values.shape[-1], values.dtype)


def long_running_sum(terms: Array) -> Array:
    """The cumulative sum along the first axis, which never falls where terms are not negative.

    XLA's is several times slower on CPU, to run and to compile, than a loop; the loop can go
    when it is not. Elsewhere it is a tree of sums, which can fall by rounding.
    """

    def in_turn(terms: Array) -> Array:
        def add(total: Array, term: Array) -> tuple[Array, Array]:
            return total + term, total + term

        return lax.scan(add, jnp.zeros_like(terms[0]), terms)[1]

    def in_parallel(terms: Array) -> Array:
        totals = jnp.cumsum(terms, axis=0)
        moved = (terms > 0).at[0].set(True)
        return lax.cummax(jnp.where(moved, totals, -jnp.inf), axis=0)

    return lax.platform_dependent(terms, cpu=in_turn, default=in_parallel)
