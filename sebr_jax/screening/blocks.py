"""Go through the responses in blocks: inside one program, or read a few at a time on the host."""

import functools
from collections.abc import Callable
from typing import TypeVar

import jax
import numpy as np

from sebr_jax.core import checks, devices, flow
from sebr_jax.core.batching import pad_rows
from sebr_jax.core.settings import without_mesh
from sebr_jax.core.tasks import sharded
from sebr_jax.core.threads import side_by_side
from sebr_jax.core.tracing import compiled, in_numpy, narrow, to_numpy, xp
from sebr_jax.core.typing import Array, Data, Float, Tree
from sebr_jax.core.workarounds import compiled_quickly
from sebr_jax.screening.cells import Ranked, ranked
from sebr_jax.screening.design import Design
from sebr_jax.screening.evidence import Evidence, evidence

T = TypeVar("T")

_CPU_ELEMENTS = 2**18
"""On a CPU, a block's largest array has about this many elements. It stays in a core's cache,
and a slow response delays few others."""
_BLOCKS_IN_A_CALL = 8
"""On a CPU, one call fits this many blocks, so that Python's share of the time is small."""
_READ_AT_ONCE = 2**21
"""About this many values of Y are read at once, as each reading of a matrix stored by rows
passes over all of it."""
_BAR_DELAY = 2.0
"""By default the progress bar appears only after so many seconds."""


def block_size(design: Design) -> int:
    p, n = design.basis.shape
    return max(devices.batch_elements(_CPU_ELEMENTS) // (n * (design.num_cells + 3 * p)), 1)


def _in_blocks(function: Callable[[Tree], T], items: Tree, size: int) -> T:
    """Each block takes items from all along the first axis, and so from every shard of it."""
    count = len(jax.tree.leaves(items)[0])
    num_blocks = -(-count // size)
    size = -(-count // num_blocks)

    def split(leaf: Array) -> Array:
        whole = xp.pad(leaf, [(0, size * num_blocks - count)] + [(0, 0)] * (leaf.ndim - 1))
        return whole.reshape(size, num_blocks, *leaf.shape[1:]).swapaxes(0, 1)

    results = flow.for_each(function, jax.tree.map(split, items))
    return jax.tree.map(lambda leaf: jax.lax.collapse(leaf.swapaxes(0, 1), 0, 2)[:count], results)


_each_evidence = jax.vmap(evidence, (None, 0))


@compiled
def in_one_program(
    design: Design, tested: Array, Y: Float[Array, "n m"], limit: Float[Array, " m"], *, size: int
) -> Evidence:
    def block(rows: Array) -> Evidence:
        return _each_evidence(design, ranked(rows.T, design, tested))

    return _in_blocks(block, xp.maximum(Y, limit).T, size)


def _of_ranked(design: Design, block: Ranked, *, size: int) -> Evidence:
    return _in_blocks(functools.partial(_each_evidence, design), block, size)


@functools.cache
def _program(size: int) -> Callable[[Design, Ranked], Evidence]:
    if jax.local_device_count() == 1:
        return functools.partial(compiled_quickly(_of_ranked), size=size)
    return jax.jit(sharded(functools.partial(compiled(_of_ranked), size=size), num_shared=1))


def streamed(
    design: Design, tested: Array, Y: Data, limit: np.ndarray, size: int, progress: bool | None
) -> Evidence:
    """The host ranks each part of Y in its own precision, and all local devices share its fits."""
    from tqdm.auto import tqdm

    (n, m), is_cpu = Y.shape, devices.is_cpu()
    size = size if is_cpu else min(size, 2 ** (m - 1).bit_length())
    part = size * jax.local_device_count() * (_BLOCKS_IN_A_CALL if is_cpu else 1)
    chunk, program = part * max(_READ_AT_ONCE // (n * part), 1), _program(size)

    def fit(values: np.ndarray) -> Evidence:
        block = jax.tree.map(
            lambda leaf: pad_rows(leaf, part), in_numpy(ranked, values, design, tested)
        )
        with without_mesh():
            found = to_numpy(program(design, narrow(block, design.weight.dtype)))
        bar.update(values.shape[1])
        return jax.tree.map(lambda leaf: leaf[: values.shape[1]], found)

    results: list[Evidence] = []
    delay = _BAR_DELAY if progress is None else 0
    with tqdm(total=m, unit="response", disable=progress is False, delay=delay) as bar:
        for start in range(0, m, chunk):
            values = columns(Y, start, start + chunk)
            if (limits := limit[start : start + chunk]).max() > -np.inf:
                values = np.maximum(values, limits.astype(np.result_type(values, np.float32)))
            parts = np.split(values, range(part, values.shape[1], part), axis=1)
            # The first part goes alone, so that the threads do not each compile the program.
            results += [] if results else [fit(parts.pop(0))]
            results += side_by_side(fit, parts)
    return jax.tree.map(lambda *parts: np.concatenate(parts), *results)


def as_responses(Y: Data) -> Data:
    """Y as something with two axes, of which `columns` can read a part. No large Y is copied."""
    if hasattr(Y, "tocsc") and Y.format not in ("csr", "csc"):
        return Y.tocsc()
    if len(getattr(Y, "shape", ())) == 2:
        return Y
    return checks.as_rows(Y, "Y")


def columns(Y: Data, start: int, stop: int) -> np.ndarray:
    """Some columns of an array, a frame, a sparse matrix, or a table on disk."""
    source: Data = np.asarray(Y) if isinstance(Y, jax.Array) else getattr(Y, "iloc", Y)
    part = source[:, start:stop]
    return checks.as_numbers(part.toarray() if hasattr(part, "toarray") else part, "Y")
