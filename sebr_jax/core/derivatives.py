"""Derivatives for code whose own would be wrong: searches, guards against rounding, and infinities.

On the host, and in a program that is not differentiated, none of these computes anything.
"""

import functools
from collections.abc import Callable
from typing import TypeVar, cast

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_derivatives import SymbolicZero

from sebr_jax.core.tracing import compiled, on_host
from sebr_jax.core.typing import Array, Bool, Tree

F = TypeVar("F", bound=Callable[..., Array])

_Arguments = tuple[Tree, ...]
_Changes = dict[int, Array]
"""The tangents of the leaves that have one, by the leaf's place among the arguments."""


def constant(x: Array) -> Array:
    """x, with a derivative of zero."""
    return x if on_host() else lax.stop_gradient(x)


def constant_where(held: Bool[Array, "..."], x: Array) -> Array:
    """x, with a derivative of zero where it is `held`.

    It also stops the NaN of 0 · ∞: in forward mode from the code before it, and in reverse mode
    from the code after it.
    """
    return x if on_host() else jnp.where(held, lax.stop_gradient(x), x)


def constant_if_infinite(x: Array) -> Array:
    """x, with a derivative of zero where it is infinite."""
    return x if on_host() else constant_where(jnp.isinf(x), x)


def with_slope_of(value: Array, smooth: Array) -> Array:
    """`value`, with the derivative of `smooth`, from which it differs by rounding alone.

    A clip or a minimum would halve the derivative at its limit, and lose it just beyond.
    """
    return value if on_host() else _with_slope_of(value, smooth)


@jax.custom_jvp
def _with_slope_of(value: Array, smooth: Array) -> Array:
    return value


_with_slope_of.defjvp(lambda primals, tangents: (_with_slope_of(*primals), tangents[1]))


def differentiated_as(function: F, smooth: Callable[..., Array]) -> F:
    """`function`, with the derivative of another formula for the same quantity."""
    return _with_tangent(function, lambda _, arguments, changes: _jvp(smooth, arguments, changes))


def implicit(search: F, excess: Callable[..., Array]) -> F:
    """`search`, with the derivative of the roots that it finds: −d(excess) / excess′.

    Each root solves its own entry of excess(roots, *arguments) = 0. An infinite root stays put.
    """

    def tangent(roots: Array, arguments: _Arguments, changes: _Changes) -> Array:
        infinite, ones = jnp.isinf(roots), jnp.ones_like(roots)
        slope = jax.jvp(lambda at: excess(at, *arguments), (roots,), (ones,))[1]
        change = _jvp(functools.partial(excess, roots), arguments, changes)
        return jnp.where(infinite, 0, -change / jnp.where(infinite, 1, slope))

    return _with_tangent(search, tangent)


def _with_tangent(function: F, tangent: Callable[[Array, _Arguments, _Changes], Array]) -> F:
    with_rule = jax.custom_jvp(function)

    # JAX traces a rule after its caller has returned, so the rule must ask for precision itself.
    @compiled
    def both(arguments: _Arguments, changes: _Changes) -> tuple[Array, Array]:
        result = with_rule(*arguments)
        return result, tangent(result, arguments, changes)

    def rule(arguments: _Arguments, tangents: _Arguments) -> tuple[Array, Array]:
        leaves = enumerate(jax.tree.leaves(tangents))
        return both(arguments, {j: leaf for j, leaf in leaves if type(leaf) is not SymbolicZero})

    with_rule.defjvp(rule, symbolic_zeros=True)
    return cast(F, lambda *arguments: (function if on_host() else with_rule)(*arguments))


def _jvp(function: Callable[..., Array], arguments: _Arguments, changes: _Changes) -> Array:
    """The function's tangent. Leaves that do not change are left out, since they may be infinite."""
    leaves, structure = jax.tree.flatten(arguments)

    def of_changing(changing: _Changes) -> Array:
        merged = [changing.get(j, leaf) for j, leaf in enumerate(leaves)]
        return function(*jax.tree.unflatten(structure, merged))

    return jax.jvp(of_changing, ({j: leaves[j] for j in changes},), (changes,))[1]
