"""Running sums that never fall, as levels of a CDF and values of g must not."""

import jax.numpy as jnp
from jax import lax

from sebr_jax.core.typing import Array


def running_sum(terms: Array) -> Array:
    """The cumulative sum along the first axis, whose terms after the first are not negative."""

    def in_turn(terms: Array) -> Array:
        def add(total: Array, term: Array) -> tuple[Array, Array]:
            return total + term, total + term

        return lax.scan(add, jnp.zeros_like(terms[0]), terms)[1]

    def in_parallel(terms: Array) -> Array:
        return lax.cummax(jnp.cumsum(terms, axis=0), axis=0)  # a tree of sums can fall by rounding

    # XLA's cumulative sum is several times slower on CPU, to run and to compile, than a loop.
    return lax.platform_dependent(terms, cpu=in_turn, default=in_parallel)


def rescale_increments(values: Array, factors: Array) -> Array:
    """Multiply each increment along the first axis by a factor; one that falls counts as zero."""

    def in_turn(values: Array, factors: Array) -> Array:
        def add(
            state: tuple[Array, Array], row: tuple[Array, Array]
        ) -> tuple[tuple[Array, Array], Array]:
            total = state[1] + jnp.maximum(row[0] - state[0], 0) * row[1]
            return (row[0], total), total

        return lax.scan(add, (values[0], values[0]), (values, factors))[1]

    def in_parallel(values: Array, factors: Array) -> Array:
        steps = jnp.maximum(jnp.diff(values, axis=0, prepend=values[:1]), 0) * factors
        totals = jnp.where(steps > 0, running_sum(steps), 0)
        return values[0] + lax.cummax(totals, axis=0)

    return lax.platform_dependent(values, factors, cpu=in_turn, default=in_parallel)
