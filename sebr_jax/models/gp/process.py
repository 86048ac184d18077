"""A Gaussian process on given locations: its data, its fit to one z, and its predictions."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from sebr_jax.core import checks, linalg
from sebr_jax.core.columns import Columns, center_locations, whiten
from sebr_jax.core.devices import require_memory
from sebr_jax.core.records import record, static
from sebr_jax.core.tracing import is_traced, namespace
from sebr_jax.core.typing import Array, Bool, Float
from sebr_jax.models.gp.dense import DenseSolver
from sebr_jax.models.gp.kernels import KERNELS, Kernel, log_prior, num_free
from sebr_jax.models.gp.optimize import Optimum, maximize, starting_at
from sebr_jax.models.gp.solver import Solver, least_squares
from sebr_jax.models.gp.vecchia import VecchiaSolver
from sebr_jax.transform.response.observations import DataSet

_MOST_DENSE_ROWS = 1000
_DEFAULT_NEIGHBORS = 30
_FAR_AWAY = 1e9
"""Absent rows are put this far from the data and each other, where no kernel reaches them."""
_TOLERANCE, _TOLERANCE_PER_ROW = 0.01, 1e-5
"""The search ends when it expects to gain less log likelihood than the first, or than the second times n,
which is about its rounding in float32."""
_CURVATURE_STEP, _LEAST_CURVATURE = 0.2, 0.25
"""The curvature comes from differences over the first, which are well above rounding.
It is at least the second, so that the candidates have an sd of at most 2."""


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
    """A column of ones, and the whitened columns of the linear mean; zero in an absent row."""
    locations: Columns
    columns: Columns | None
    ok: Bool[Array, ""]
    kernel_name: str = static()
    num_ranges: int = static()

    @property
    def present(self) -> Float[Array, " n"]:
        return self.mean[:, 0]

    def kernel(self, free: Array) -> Kernel:
        return Kernel.from_free(self.kernel_name, free)

    def start(self) -> Optimum:
        return starting_at(jnp.zeros(num_free(self.kernel_name, self.num_ranges), self.mean.dtype))

    def log_posterior(self, free: Array, z: Array) -> Array:
        likelihood = self.solver.log_likelihood(self.kernel(free), z * self.present, self.mean)
        return likelihood + log_prior(free)

    def optimize(self, start: Optimum, z: Array) -> Optimum:
        tolerance = max(_TOLERANCE, _TOLERANCE_PER_ROW * len(z))
        return maximize(lambda free: self.log_posterior(free, z), start, tolerance)

    def smooth(self, free: Array, z: Array, noisy_z: Array) -> Smooth:
        """The fit under one kernel. `noisy_z` sets the variance, since z lacks that within ties."""
        kernel, z, noisy_z = self.kernel(free), z * self.present, noisy_z * self.present
        white = jax.vmap(self.solver.factor(kernel).whiten)(jnp.vstack([z, noisy_z, self.mean.T]))
        coefficients = least_squares(white[2:].T, white[0])[0]
        variance = jnp.sum((white[1] - coefficients @ white[2:]) ** 2) / self.present.sum()
        trend = self.mean @ coefficients
        mean, spread = self.solver.leave_one_out(kernel, z - trend)
        # An absent row takes the law of one that is present, so that it moves no grid.
        like = jnp.where(self.present > 0, jnp.arange(len(z)), jnp.argmax(self.present))
        return Smooth(coefficients, variance, (trend + mean)[like], variance * spread[like])

    def candidates(self, free: Array, z: Array, count: int) -> tuple[Array, Array]:
        """Points spread over a Laplace approximation at `free`, and their log prior over density."""
        size, step = len(free), _CURVATURE_STEP
        offsets = step * jnp.concatenate([jnp.eye(size), -jnp.eye(size)]).astype(free.dtype)
        gradients = lax.map(lambda offset: jax.grad(self.log_posterior)(free + offset, z), offsets)
        curvature, axes = linalg.eigh((gradients[size:] - gradients[:size]) / (2 * step))
        half = np.random.default_rng(0).normal(size=(count // 2, size))
        normals = jnp.asarray(np.concatenate([half, -half]) / half.std(), free.dtype)
        points = free + (normals / jnp.sqrt(jnp.maximum(curvature, _LEAST_CURVATURE))) @ axes.T
        return points, jax.vmap(log_prior)(points) + 0.5 * (normals**2).sum(axis=1)

    def encode(self, inputs: Any) -> Array:
        """The features: locations, then mean columns, then the numbers of the neighbours."""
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
    parts = [namespace(X).ones((X.shape[0], 1), dtype)]
    if columns is not None:
        parts.append(columns.encode(X) * n**0.5)
    return namespace(parts).concatenate(parts, axis=1)


def prepare_process(
    data: DataSet, kernel: str, anisotropic: bool, num_neighbors: int | None
) -> Process:
    checks.as_choice(kernel, "kernel", KERNELS)
    anisotropic = checks.as_flag(anisotropic, "anisotropic")
    points, weighting, columns = data.covariates["locs"], data.weighting, None
    matrix = data.covariates.get("X", points[:, :0])
    locations, ok = center_locations(points, weighting, data.dtype, each=anisotropic)
    if "X" in data.covariates:
        columns, columns_ok = whiten(matrix, weighting, data.dtype, data.names["X"])
        ok = ok & columns_ok
    present, encoded = weighting.present[:, None], locations.encode(points)
    away = (_FAR_AWAY * (1 + np.arange(len(points))[:, None])).astype(data.dtype)
    points = namespace(present, encoded).where(present, encoded, away)
    num_rows = len(points) if is_traced(present) else int(present.sum())
    return Process(
        solver=_choose_solver(points, num_rows, num_neighbors),
        mean=_mean_columns(columns, matrix, data.dtype, len(points)) * present,
        locations=locations,
        columns=columns,
        ok=ok,
        kernel_name=kernel,
        num_ranges=points.shape[1] if anisotropic else 1,
    )


def _choose_solver(points: Array, n: int, num_neighbors: int | None) -> Solver:
    if num_neighbors is None and n <= _MOST_DENSE_ROWS:
        return DenseSolver(points)
    count = _DEFAULT_NEIGHBORS if num_neighbors is None else num_neighbors
    count = min(checks.as_count(count, "num_neighbors"), len(points) - 1)
    task = f"{count:,} neighbours for each of {n:,} locations"
    require_memory(20 * n * count + 50 * count**2, points.dtype, task, "Lower num_neighbors.")
    return VecchiaSolver.build(points, count)
