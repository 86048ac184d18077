"""Factorizations that are safe under `vmap`.

On CPU, jaxlib 0.10 spreads a batch of matrices over XLA's own threads and waits for them, so two
such calls at once can wait for each other forever. Here a batch is a loop on CPU.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_batching import custom_vmap
from jax.scipy.linalg import cho_solve, solve_triangular

from sebr_jax.core.tracing import is_traced
from sebr_jax.core.typing import Array


def one_at_a_time(function: Callable[..., Any]) -> Callable[..., Any]:
    """Wrap a function of arrays whose first argument is the matrix to factorize."""
    wrapped = custom_vmap(function)

    @wrapped.def_vmap
    def rule(_size: int, batched: list[bool], *arrays: Array) -> tuple[Any, Any]:
        together = jax.vmap(function, [0 if each else None for each in batched])

        def in_turn(*arrays: Array) -> Any:
            def one(index: Array) -> Any:
                return wrapped(
                    *(a[index] if each else a for a, each in zip(arrays, batched, strict=True))
                )

            return lax.map(one, jnp.arange(len(arrays[0])))

        if batched[0]:
            result = lax.platform_dependent(*arrays, cpu=in_turn, default=together)
        else:
            result = one_at_a_time(together)(*arrays)
        return result, jax.tree.map(lambda _: True, result)

    return wrapped


def _cholesky(matrix: Array) -> Array:
    # LAPACK reads by columns, so the transpose of a symmetric matrix saves it a copy.
    return lax.linalg.cholesky(matrix.T, symmetrize_input=False)


cholesky = one_at_a_time(_cholesky)
eigh = one_at_a_time(lambda matrix: tuple(jnp.linalg.eigh(matrix)))
solve_with_root = one_at_a_time(lambda root, right: cho_solve((root, True), right))
solve_positive = one_at_a_time(lambda matrix, right: cho_solve((_cholesky(matrix), True), right))
invert_root = one_at_a_time(
    lambda root: solve_triangular(root, jnp.eye(len(root), dtype=root.dtype), lower=True)
)


def on_either(name: str, matrix: Any, **options: Any) -> Any:
    """The function of this name in `numpy.linalg`, or under a trace in `jax.numpy.linalg`."""
    if is_traced(matrix):
        return one_at_a_time(lambda each: getattr(jnp.linalg, name)(each, **options))(matrix)
    return getattr(np.linalg, name)(matrix, **options)
