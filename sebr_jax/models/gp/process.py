"""A Gaussian process on given locations: its data, its fit to one z, and its predictions."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from sebr_jax.core import checks, linalg
from sebr_jax.core.columns import Columns, center_locations, whiten
from sebr_jax.core.memory import require_memory
from sebr_jax.core.records import record, static
from sebr_jax.core.tracing import namespace
from sebr_jax.core.typing import Array, Bool, Data, Float
from sebr_jax.models.gp.dense import DenseSolver
from sebr_jax.models.gp.kernels import KERNELS, Kernel, log_prior, num_free
from sebr_jax.models.gp.optimize import Optimum, maximize, starting_at
from sebr_jax.models.gp.solver import Solver, least_squares
from sebr_jax.models.gp.vecchia import VecchiaSolver

MOST_DENSE_ROWS = 1000
_DEFAULT_NEIGHBORS = 30


class Smooth(NamedTuple):
    """The fit to one z under one kernel."""

    coefficients: Float[Array, " p"]
    variance: Float[Array, ""]
    """Of the signal."""
    held_out_mean: Float[Array, " n"]
    """With `held_out_variance`, the law of each z given the others."""
    held_out_variance: Float[Array, " n"]


@record
class Process:
    solver: Solver
    mean: Float[Array, "n p"]
    """A column of ones, and the whitened columns of the linear mean."""
    locations: Columns
    columns: Columns | None
    ok: Bool[Array, ""]
    kernel_name: str = static()
    num_ranges: int = static()

    def kernel(self, free: Array) -> Kernel:
        return Kernel.from_free(self.kernel_name, free)

    def start(self) -> Optimum:
        return starting_at(jnp.zeros(num_free(self.kernel_name, self.num_ranges), self.mean.dtype))

    def log_posterior(self, free: Array, z: Array) -> Array:
        return self.solver.log_likelihood(self.kernel(free), z, self.mean) + log_prior(free)

    def optimize(self, start: Optimum, z: Array) -> Optimum:
        tolerance = max(0.01, 1e-5 * len(z))
        return maximize(lambda free: self.log_posterior(free, z), start, tolerance)

    def smooth(self, free: Array, z: Array, noisy_z: Array) -> Smooth:
        """`noisy_z` sets the variance: unlike z, it has the spread that tied rows hide."""
        kernel = self.kernel(free)
        white = jax.vmap(self.solver.factor(kernel).whiten)(jnp.vstack([z, noisy_z, self.mean.T]))
        coefficients = least_squares(white[2:].T, white[0])[0]
        variance = jnp.mean((white[1] - coefficients @ white[2:]) ** 2)
        trend = self.mean @ coefficients
        mean, spread = self.solver.leave_one_out(kernel, z - trend)
        return Smooth(coefficients, variance, trend + mean, variance * spread)

    def candidates(self, free: Array, z: Array, count: int) -> tuple[Array, Array]:
        """Points spread over a Laplace approximation at `free`, and their log prior over density."""
        size, step = len(free), 0.2
        offsets = step * jnp.concatenate([jnp.eye(size), -jnp.eye(size)]).astype(free.dtype)
        gradients = lax.map(lambda offset: jax.grad(self.log_posterior)(free + offset, z), offsets)
        curvature, axes = linalg.eigh((gradients[size:] - gradients[:size]) / (2 * step))
        half = np.random.default_rng(0).normal(size=(count // 2, size))
        normals = jnp.asarray(np.concatenate([half, -half]) / half.std(), free.dtype)
        points = free + (normals / jnp.sqrt(jnp.maximum(curvature, 0.25))) @ axes.T
        return points, jax.vmap(log_prior)(points) + 0.5 * (normals**2).sum(axis=1)

    def encode(self, inputs: Any) -> Array:
        """Locations, then mean columns, then the numbers of the neighbours."""
        dims = self.locations.num_inputs
        new = self.locations.encode(inputs[:, :dims])
        mean = _mean_columns(self.columns, inputs[:, dims:], new.dtype, len(self.mean))
        parts = [new, mean, self.solver.neighbors(new).astype(new.dtype)]
        return namespace(parts).concatenate(parts, axis=1)

    def decode(self, features: Array) -> tuple[Array, Array, Array]:
        dims = self.locations.num_inputs
        new, mean, near = jnp.split(features, [dims, dims + self.mean.shape[1]], axis=1)
        return new, mean, near.astype(jnp.int32)

    def slopes(self, coefficients: Float[Array, "draws p"]) -> tuple[Array, Array]:
        """The linear mean's slopes in the units of X, and its value at the centre of X."""
        if self.columns is None:
            return coefficients[:, 1:], jnp.zeros_like(coefficients[:, 0])
        return self.columns.slopes(coefficients[:, 1:] * len(self.mean) ** 0.5)


def _mean_columns(columns: Columns | None, X: Any, dtype: Any, n: int) -> Any:
    parts = [np.ones((len(X), 1), dtype)]
    if columns is not None:
        parts.append(columns.encode(X) * n**0.5)
    return namespace(parts).concatenate(parts, axis=1)


def prepare_process(
    locs: Data, y: Data, X: Data, kernel: str, anisotropic: bool, num_neighbors: int | None
) -> tuple[Process, Any]:
    checks.as_choice(kernel, "kernel", KERNELS)
    anisotropic = checks.as_flag(anisotropic, "anisotropic")
    points, y = checks.as_regression_data(locs, y, "locs")
    (n, dims), matrix, columns = points.shape, points[:, :0], None
    if X is not None:
        matrix = checks.as_regression_data(X, y)[0]
    dtype = checks.working_dtype(points, matrix, y)
    locations, ok = center_locations(points, dtype, each=anisotropic)
    if X is not None:
        columns, columns_ok = whiten(matrix, dtype, checks.column_names(X))
        ok = ok & columns_ok
    solver = _choose_solver(locations.encode(points), num_neighbors)
    mean = _mean_columns(columns, matrix, dtype, n)
    return Process(solver, mean, locations, columns, ok, kernel, dims if anisotropic else 1), y


def _choose_solver(points: Array, num_neighbors: int | None) -> Solver:
    n = len(points)
    if num_neighbors is None and n <= MOST_DENSE_ROWS:
        return DenseSolver(points)
    count = _DEFAULT_NEIGHBORS if num_neighbors is None else num_neighbors
    count = min(checks.as_count(count, "num_neighbors"), n - 1)
    task = f"{count:,} neighbours for each of {n:,} locations"
    require_memory(20 * n * count + 50 * count**2, points.dtype, task, "Lower num_neighbors.")
    return VecchiaSolver.build(points, count)
