"""Loops and branches: Python's on the host, and JAX's under a trace."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_batching import custom_vmap

from sebr_jax.core import interrupts
from sebr_jax.core.tracing import current_watch, on_host, varying
from sebr_jax.core.typing import Array, Bool
from sebr_jax.core.workarounds import branch_on_cpu

T = TypeVar("T")
State = TypeVar("State")


def while_loop(
    unfinished: Callable[[State], Any], step: Callable[[State], State], state: State
) -> State:
    if (watch := current_watch()) and not watch.in_scan:
        return interrupts.while_loop(watch, unfinished, step, state)
    if not on_host():
        return lax.while_loop(unfinished, lambda now: varying(step(now)), varying(state))
    while unfinished(state):
        state = step(state)
    return state


def repeat(count: int, step: Callable[[Any, State], State], state: State) -> State:
    """state = step(number, state), for each number below `count`."""
    if not on_host():
        return lax.fori_loop(
            jnp.int32(0), jnp.int32(count), lambda *now: varying(step(*now)), varying(state)
        )
    for number in range(count):
        state = step(np.int32(number), state)
    return state


def scan(
    step: Callable[[State, Any], tuple[State, T]], state: State, inputs: Any
) -> tuple[State, T]:
    """As `lax.scan`."""

    def marked(state: State, entry: Any) -> tuple[State, T]:
        state, output = step(state, entry)
        return varying(state), output

    if not on_host():
        return lax.scan(marked, varying(state), inputs)
    leaves, structure = jax.tree.flatten(inputs)
    outputs = []
    for entry in zip(*leaves, strict=True):
        state, output = step(state, jax.tree.unflatten(structure, entry))
        outputs.append(output)
    return state, jax.tree.map(lambda *parts: np.array(parts), *outputs)


def sum_over(term: Callable[[Any], Array], zero: Array, inputs: Any) -> Array:
    """Σ term(entry). Reverse mode computes each term again, so its memory is that of one."""
    if not on_host():
        term = jax.checkpoint(term, prevent_cse=False)
    return scan(lambda total, entry: (total + term(entry), None), zero, inputs)[0]


def long_scan(
    step: Callable[[State, Any], tuple[State, T]], state: State, inputs: Any
) -> tuple[State, T]:
    """`scan`, for a loop that Ctrl-C should be able to stop, and that is never differentiated."""
    watch = current_watch()
    return interrupts.scan(watch, step, state, inputs) if watch else scan(step, state, inputs)


def choose(first: Bool[Array, ""], a: T, b: T) -> T:
    """One of two trees of arrays."""
    if on_host():
        return a if first else b
    return jax.tree.map(lambda a, b: jnp.where(first, a, b).astype(b.dtype), a, b)


def for_each(function: Callable[[Any], T], inputs: Any) -> T:
    """As `lax.map`."""
    return scan(lambda _, entry: (None, function(entry)), None, inputs)[1]


def anywhere(flags: Bool[Array, "..."]) -> Bool[Array, ""]:
    """`any`, over a whole `vmap` too, so that a `cond` on it stays a branch."""
    return flags.any() if on_host() else _anywhere(flags)


@custom_vmap
def _anywhere(flags: Array) -> Array:
    # XLA hands a sum of floats to a library, where it would compile three kernels for flags.
    return flags.astype(np.float32).sum() > 0


@_anywhere.def_vmap
def _anywhere_in_stack(_size: int, _batched: Any, flags: Array) -> tuple[Array, bool]:
    return anywhere(flags), False


def if_any(flags: Bool[Array, "..."], mend: Callable[[T], T], value: T) -> T:
    """mend(value), skipped if no flag is set. It must change nothing in that case.

    On a GPU a branch waits for the host, so there it is never skipped.
    """
    if on_host():
        return mend(value) if flags.any() else value
    return lax.cond(
        branch_on_cpu(anywhere(flags)),
        lambda now: varying(mend(now)),
        lambda same: same,
        varying(value),
    )


def surely_none(flags: Bool[Array, "..."]) -> bool:
    """Whether the host sees that no flag is set, and so may skip work too small for a branch."""
    return on_host() and not flags.any()


def replace_rows(
    base: Array, chosen: Bool[Array, " n"], function: Callable[..., Array], *by_row: Any
) -> Array:
    """`base`, with function(*by_row) in the chosen rows. The host computes those rows only."""
    if on_host():
        if chosen.all():
            return function(*by_row).astype(base.dtype, copy=False)
        rows = np.flatnonzero(chosen)
        if not len(rows):
            return base
        result: Any = np.array(base)
        result[rows] = function(*jax.tree.map(lambda each: each[rows], by_row))
        return result
    mask = chosen.reshape(-1, *[1] * (base.ndim - 1))
    return if_any(chosen, lambda base: jnp.where(mask, function(*by_row), base), base)
