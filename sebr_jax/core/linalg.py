"""Factorizations: NumPy's on the host, and under a trace JAX's, made safe for `vmap`."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.linalg import cho_solve, solve_triangular
from scipy.linalg import get_lapack_funcs

from sebr_jax.core.tracing import on_host, xp
from sebr_jax.core.typing import Array
from sebr_jax.core.workarounds import one_at_a_time

_SMALL = 40
"""Traced matrices with up to this many rows are factorized by a plain loop,
which over a stack is as quick as LAPACK, in a third of the kernels."""


_NOT_QUITE_ZERO = 1e-30
"""This stands for a zero pivot, so that the inverse still shows which column caused it."""


@contextlib.contextmanager
def full_precision() -> Iterator[None]:
    """Full-precision matrix products, for traced code that runs outside `tracing.compiled`."""
    with jax.default_matmul_precision("highest"):
        yield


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


def _invert_root_on_host(root: Any) -> Any:
    """LAPACK's routine for one triangle takes a sixth of the time of NumPy's general inverse."""
    if root.ndim > 2 or not root.size:
        return _or_nan(np.linalg.inv)(root)
    inverse, failed = get_lapack_funcs("trtri", (root,))(root, lower=True)
    return np.full_like(root, np.nan) if failed else inverse


def _invert_root(root: Array) -> Array:
    return solve_triangular(root, np.eye(len(root), dtype=root.dtype), lower=True)


def _inverse_root_by_rows(matrix: Array) -> Array:
    """L⁻¹ for the Cholesky factor L, by elimination in place, one row at a time."""
    number = np.arange(len(matrix))

    def eliminate(j: Array, matrix: Array) -> Array:
        row, is_j, later = (
            lax.dynamic_index_in_dim(matrix, j, keepdims=False),
            number == j,
            number > j,
        )
        scale = lax.rsqrt(lax.dynamic_index_in_dim(row, j, keepdims=False))
        pivot_row = jnp.where(is_j, 1, row) * scale
        others = jnp.where(later[:, None] & is_j, 0, matrix) - jnp.outer(
            jnp.where(later, row * scale, 0), pivot_row
        )
        return jnp.where(is_j[:, None], jnp.where(later, 0, pivot_row), others)

    return lax.fori_loop(0, len(matrix), eliminate, matrix)


def inverse_root(matrix: Array) -> Array:
    """The upper triangle R with R·Rᵀ = matrix⁻¹."""
    if not on_host() and 0 < len(matrix) <= _SMALL:
        return _inverse_root_by_rows(jnp.asarray(matrix)).T
    return invert_root(cholesky(matrix)).T


def inverse_roots(matrices: Array) -> Array:
    """`inverse_root` of each matrix of a stack."""
    if not on_host():
        return jax.vmap(inverse_root)(matrices)
    return invert_root(cholesky(matrices)).swapaxes(1, 2)


def square_root(covariance: Array) -> Array:
    """The symmetric root of its positive part, which does not depend on the signs of its axes."""
    variances, axes = eigh(covariance)
    return (axes * xp.sqrt(xp.maximum(variances, 0))) @ axes.T


def solve_positive(matrix: Array, right: Array) -> Array:
    """matrix⁻¹·right, for a positive definite matrix."""
    if on_host():
        return _or_nan(np.linalg.solve)(matrix, right)
    root = inverse_root(matrix)
    return root @ (root.T @ right)


def _inverse_triangle_on_host(matrix: Any) -> Any:
    R: Any = np.linalg.qr(matrix, mode="r")
    return inverse(R + np.diag(_NOT_QUITE_ZERO * (R.diagonal() == 0)).astype(R.dtype))


def _inverse_triangle_traced(matrix: Array) -> Array:
    # The solver reads only the triangle, so the reflectors below it need not be cleared.
    factored, size = jnp.linalg.qr(matrix, mode="raw")[0].T, matrix.shape[1]
    return solve_triangular(factored[:size], np.eye(size, dtype=matrix.dtype))


def inverse_triangle(matrix: Array) -> Array:
    """R⁻¹, for the triangle R with a positive diagonal of a tall matrix's QR factorization."""
    unsigned = _unsigned_inverse_triangle(matrix)
    positive = ((unsigned > 0) & np.eye(len(unsigned), dtype=bool)).any(axis=0)
    return xp.where(positive, unsigned, -unsigned)


cholesky = _either(_or_nan(np.linalg.cholesky), _cholesky)
inverse = _either(_or_nan(np.linalg.inv), jnp.linalg.inv)
invert_root = _either(_invert_root_on_host, _invert_root)
"""Inverts a lower triangular matrix."""
_unsigned_inverse_triangle = _either(_inverse_triangle_on_host, _inverse_triangle_traced)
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
"""Gives the triangle R of a QR factorization, without Q. Its rows may have either sign."""
solve_with_root = one_at_a_time(lambda root, right: cho_solve((root, True), right))
"""Solves Ax = b from A's lower Cholesky factor, under a trace only: NumPy has no triangular solver."""
