"""Run one batch of replicates in this process, on all of its devices."""

import functools
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import jaxprs_in_params
from jax.sharding import Mesh, PartitionSpec

from sebr_jax.study.rows import Batch
from sebr_jax.study.settings import RESERVED, Setting

_BATCH_BYTES = 2**25
"""The size of the largest array of a default batch, on each device."""
_MOST_PER_DEVICE = 256


class TrialError(ValueError):
    """The trial is not of the form that a study needs."""


@dataclass(frozen=True)
class Job:
    """One setting of one run. Copies sent to a worker compare equal, so it compiles once."""

    run_id: str
    number: int
    trial: Callable[..., Any] = field(compare=False)
    setting: Setting = field(compare=False)
    key: Any = field(compare=False)
    x64: bool
    vectorize: bool

    def replicate(self, number: Any) -> dict[str, Any]:
        key = jax.random.fold_in(jax.random.wrap_key_data(self.key, impl="threefry2x32"), number)
        results = self.trial(key, **self.setting)
        if not isinstance(results, Mapping) or not results:
            raise TrialError(f"The trial must return a dict of scalars, not {results!r:.80}.")
        for name, value in results.items():
            if (
                not isinstance(name, str)
                or name in self.setting
                or (name in RESERVED and name != "ok")
            ):
                raise TrialError(
                    f"The trial returns {name!r}, which cannot name a column; rename it."
                )
            if isinstance(value, str) or value is None or jnp.ndim(value):
                raise TrialError(
                    f"The trial's result {name!r} must be a scalar number, not {value!r:.80}."
                )
        return dict(results)


@functools.lru_cache(maxsize=2)
def _programs(job: Job) -> tuple[Any, Any]:
    """For one replicate, and for a batch whose shards each device runs on its own."""
    one, mesh = jax.jit(job.replicate), Mesh(jax.local_devices(), ("replicates",))
    batch, spec = jax.vmap(one), PartitionSpec("replicates")
    if mesh.size > 1:
        batch = jax.shard_map(batch, mesh=mesh, in_specs=spec, out_specs=spec, check_vma=False)
    return one, jax.jit(batch)


def _largest_array(jaxpr: Any) -> int:
    sizes = [1]
    for equation in jaxpr.eqns:
        sizes += [4 * math.prod(getattr(each.aval, "shape", ())) for each in equation.outvars]
        sizes += map(_largest_array, jaxprs_in_params(equation.params))
    return max(sizes)


def default_batch_size(job: Job) -> int:
    """Trace the trial, which raises what it would raise in every replicate, and size a batch."""
    if not job.vectorize:
        return 10
    try:
        jaxpr = _programs(job)[0].trace(np.uint32(0)).jaxpr.jaxpr
    except jax.errors.JAXTypeError as error:
        raise TrialError(
            "The trial needs concrete values, so it cannot be vectorized. Write it in JAX, or "
            f"pass vectorize=False to call it once per replicate. ({describe(error)})"
        ) from error
    each = _largest_array(jaxpr) * (2 if job.x64 else 1)
    return min(max(_BATCH_BYTES // each, 1), _MOST_PER_DEVICE) * jax.local_device_count()


def describe(error: BaseException) -> str:
    lines = str(error).strip().splitlines() or [""]
    # An error inside a callback comes back wrapped in a traceback, with its cause last.
    return f"{type(error).__name__}: {lines[-1] if 'Traceback' in str(error) else lines[0]}"[:300]


def _compute(job: Job, replicates: np.ndarray, size: int) -> dict[str, np.ndarray]:
    if not job.vectorize:
        rows = [job.replicate(number) for number in replicates]
        return {name: np.array([row[name] for row in rows]) for name in rows[0]}
    devices = jax.local_device_count()
    padded = np.resize(replicates.astype(np.uint32), -(-size // devices) * devices)
    return {
        name: np.array(values)[: len(replicates)]
        for name, values in _programs(job)[1](padded).items()
    }


def run_batch(job: Job, replicates: np.ndarray, size: int) -> list[Batch]:
    """If the batch raises, its halves are run apart, so that only the culprits are lost."""
    try:
        with jax.enable_x64(job.x64):
            return [Batch(job.number, replicates, _compute(job, replicates, size))]
    except TrialError:
        raise
    except Exception as error:
        if len(replicates) == 1:
            return [Batch(job.number, replicates, {}, describe(error))]
    return [batch for half in np.array_split(replicates, 2) for batch in run_batch(job, half, size)]
