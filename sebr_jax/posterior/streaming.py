"""Run a method over blocks of rows, so that neither memory nor compilation grows with their number.

Concrete rows go one of two ways, chosen from the arguments alone. Few run in NumPy, which has
nothing to compile. Many run in a program for one block, which every larger call uses again.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, cast

import jax
import numpy as np

from sebr_jax.core import devices
from sebr_jax.core.batching import default_batch, map_rows, pad_rows
from sebr_jax.core.threads import side_by_side
from sebr_jax.core.tracing import compiled, in_numpy, is_traced, to_numpy, under_transformation, xp
from sebr_jax.core.typing import Array
from sebr_jax.posterior.law import Block, Law, Predictor, PredictorOfNoise
from sebr_jax.transform.numerics.noise import Noise

_CPU_BLOCK = 2**18
"""On a CPU, a block holds this many rows times draws.
It stays in the cache, and searches only until its slowest row is done."""
_LONG_RUN, _LONG_RUN_BLOCK = 2**26, 2**20
"""A run of more rows times draws than the first takes blocks of the second size,
which then save more in calls than their own compilation costs."""
_QUEUED_BLOCKS = 4
"""This many blocks are first queued without threads, which would take longer to start than they save."""
_FEW_COMPILED_ROWS = 256
"""Where even one row must be compiled, a few rows are padded to at most this many,
since a row's mean is costly at any number of draws."""


class Method(NamedTuple):
    kernel: Callable[..., Array]
    """From a `Block`, what all rows share, and any arrays by row, to a result with rows last."""
    host_elements: int
    """Rows times draws up to which NumPy takes a small part of the time that compiling would."""
    prepare: Callable[..., Any] | None = None
    """From g, the noise and the argument, to what all rows share. By default, the argument."""
    quick: tuple[Callable[..., Array], ...] = ()
    """For many concrete rows: kernels with no search. Each leaves its hard rows, as NaN, to the next."""


def run(method: Method, law: Law, features: Array, *by_row: Array, shared: Any = None) -> Array:
    if is_traced(law, features, by_row, shared) or under_transformation():
        return _traced(law, features, by_row, shared, method=method)
    device = devices.committed(law.ok)
    small = len(features) * law.predictor.num_draws <= method.host_elements
    if small and law.predictor.portable:
        result = in_numpy(_whole, law, features, by_row, shared, method=method)
    elif not len(features):
        result = _traced(law, features, by_row, shared, method=method)
    else:
        with devices.working_on(device):
            result = _many_rows(method, law, *to_numpy((features, by_row, shared)))
    return devices.place(result, device)


def _prepared(law: Law, shared: Any, *, method: Method) -> Any:
    return (
        shared if method.prepare is None else method.prepare(law.transformation, law.noise, shared)
    )


def _apply(block: Block, valid: Array, shared: Any, by_row: Any, *, method: Method) -> Array:
    return xp.where(valid, method.kernel(block, shared, *by_row), np.nan)


def _locate(
    predictor: Predictor, noise: Noise | None, ok: Array, features: Array
) -> tuple[Noise, Array, Array, Array]:
    """The noise, the location and the scale at these rows, and which of the rows are valid."""
    if noise is None:
        noise = cast(PredictorOfNoise, predictor).noise(features)
    return noise, *predictor.locate(features), ok & xp.isfinite(features).all(axis=1)


def _whole(law: Law, features: Array, by_row: Any, shared: Any, *, method: Method) -> Array:
    shared = _prepared(law, shared, method=method)

    def block(features: Array, by_row: Any) -> Array:
        noise, loc, scale, valid = _locate(law.predictor, law.noise, law.ok, features)
        rows = Block(law.transformation, noise, loc, scale)
        return xp.moveaxis(_apply(rows, valid, shared, by_row, method=method), -1, 0)

    size = default_batch(law.predictor.num_draws, on_cpu=_CPU_BLOCK)
    return xp.moveaxis(map_rows(block, (features, by_row), size), 0, -1)


_traced, _compiled_locate, _compiled_apply = compiled(_whole), compiled(_locate), compiled(_apply)


def _block_size(num_rows: int, predictor: Predictor) -> int:
    """A power of two. An accelerator's blocks are so large that few rows get a smaller one."""
    num_draws = predictor.num_draws
    on_cpu = _LONG_RUN_BLOCK if num_rows * num_draws > _LONG_RUN else _CPU_BLOCK
    most = 2 ** (default_batch(num_draws, on_cpu=on_cpu).bit_length() - 1)
    least = 2 ** (max(_CPU_BLOCK // num_draws, 1).bit_length() - 1)
    if not predictor.portable:
        least = min(least, _FEW_COMPILED_ROWS)
    return min(most, max(least, 2 ** (num_rows - 1).bit_length()))


def _many_rows(method: Method, law: Law, features: Any, by_row: Any, shared: Any) -> Any:
    if not method.quick:
        return _block_by_block(method, law, features, by_row, shared)
    result = _block_by_block(method._replace(kernel=method.quick[0]), law, features, by_row, shared)
    hard = np.flatnonzero(np.isnan(result).reshape(-1, len(features)).any(axis=0))
    if len(hard):
        rows = (each[hard] for each in (features, *by_row))
        result[..., hard] = run(method._replace(quick=method.quick[1:]), law, *rows, shared=shared)
    return result


def _block_by_block(method: Method, law: Law, features: Any, by_row: Any, shared: Any) -> Any:
    size = _block_size(len(features), law.predictor)
    shared = in_numpy(_prepared, law, shared, method=method)
    starts = range(0, len(features), size)
    if len(starts) > _QUEUED_BLOCKS:
        # Moving them once costs about as much as passing them to that many blocks.
        law, shared = jax.device_put((law, shared))

    def one_block(start: int) -> Array:
        rows, *others = (pad_rows(each[start : start + size], size) for each in (features, *by_row))
        noise, loc, scale, valid = _compiled_locate(law.predictor, law.noise, law.ok, rows)
        block = Block(law.transformation, noise, loc, scale)
        return _compiled_apply(block, valid, shared, others, method=method)

    # The first blocks compile, and JAX queues them without waiting. The others run side by side.
    first = [one_block(start) for start in starts[:_QUEUED_BLOCKS]]
    result = devices.empty_aligned((*first[0].shape[:-1], len(features)), first[0].dtype)

    def fill(start: int, part: Array) -> None:
        result[..., start : start + size] = np.asarray(part)[..., : len(features) - start]

    for start, part in zip(starts, first, strict=False):
        fill(start, part)
    side_by_side(lambda start: fill(start, one_block(start)), starts[_QUEUED_BLOCKS:])
    return result
