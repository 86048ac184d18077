"""Factorizations: NumPy's on the host, and under a trace JAX's, made safe for `vmap`."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.linalg import cho_solve, solve_triangular

from sebr_jax.core.tracing import on_host
from sebr_jax.core.typing import Array
from sebr_jax.core.workarounds import one_at_a_time


def _either(host: Callable[..., Any], traced: Callable[..., Any]) -> Callable[..., Any]:
    safe = one_at_a_time(traced)
    return lambda *arrays: host(*arrays) if on_host() else safe(*arrays)


def _or_nan(function: Callable[..., Any]) -> Callable[..., Any]:
    """Fail as JAX does, so that the fit is flagged in one way."""

    def guarded(*arrays: Any) -> Any:
        try:
            return function(*arrays)
        except np.linalg.LinAlgError:
            return np.full_like(arrays[-1], np.nan)

    return guarded


def _cholesky(matrix: Array) -> Array:
    # LAPACK reads by columns, so the transpose of a symmetric matrix saves it a copy.
    return lax.linalg.cholesky(matrix.T, symmetrize_input=False)


def _invert_root(root: Array) -> Array:
    return solve_triangular(root, jnp.eye(len(root), dtype=root.dtype), lower=True)


cholesky = _either(_or_nan(np.linalg.cholesky), _cholesky)
inverse = _either(_or_nan(np.linalg.inv), jnp.linalg.inv)
invert_root = _either(_or_nan(np.linalg.inv), _invert_root)
solve_positive = _either(
    _or_nan(np.linalg.solve), lambda matrix, right: cho_solve((_cholesky(matrix), True), right)
)
eigh = _either(
    lambda matrix: tuple(np.linalg.eigh(np.nan_to_num(matrix))),
    lambda matrix: tuple(jnp.linalg.eigh(matrix)),
)
svd = _either(
    lambda matrix: tuple(np.linalg.svd(matrix, full_matrices=False)),
    lambda matrix: tuple(jnp.linalg.svd(matrix, full_matrices=False)),
)
triangle = _either(
    lambda matrix: np.linalg.qr(matrix, mode="r"), lambda matrix: jnp.linalg.qr(matrix, mode="r")
)
"""R of the QR factorization."""
solve_with_root = one_at_a_time(lambda root, right: cho_solve((root, True), right))
"""Under a trace only: NumPy has no triangular solver."""
