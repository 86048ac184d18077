"""What a fit will cost, judged from its sizes: whether it fits in memory, and whether it is long.

The numbers for each row are a little under those that `benchmarks/limits.py` measures, so that
nothing is refused that would have fitted.
"""

from typing import NamedTuple

import numpy as np

from sebr_jax.core import devices
from sebr_jax.core.options import Options
from sebr_jax.engine.protocol import Traits
from sebr_jax.engine.sampling import draws_per_batch
from sebr_jax.transform.mixture.table import grid_size
from sebr_jax.transform.response.nodes import MANY_NODES, published_nodes

_PILOT_VECTORS, _PILOT_MATRICES = 20, 3
"""The ranks and the pilot hold this many vectors as long as y, and this many copies of X."""
_BOOTSTRAP_ARRAYS, _BASELINE_ARRAYS = 10, 2
"""A batch holds this many arrays of rows × draws, with the bootstrap and for a baseline.
A baseline has no weights and no limits of z."""
_TABLES = 2
"""The table of F_Z needs this many times its size in memory, as it is built from arrays of that size."""
_STEP_ROWS, _STEP_COLUMNS = 256, 64
"""Besides its regression, a step costs about as much as this many more rows and columns would."""
_LONG_WORK = 2**29
"""A fit is long if steps × rows × columns exceeds this, which one core gets through in about a second."""
_LONG_PILOT_ROWS = 512
"""A compiled pilot, which searches for a kernel, takes more than about a second beyond this many rows."""


class Route(NamedTuple):
    """How a fit will be computed."""

    traced: bool
    draws_on_host: bool
    visits_rows: bool = True
    """Whether each draw has a z for every row, and not just sufficient statistics."""
    learns_g: bool = True


def require_room(n: int, p: int, route: Route, options: Options, dtype: np.dtype) -> None:
    """Refuse a fit whose arrays exceed the memory of the host or of the device that holds them."""
    batch = min(draws_per_batch(n, options), options.num_steps)
    nodes = MANY_NODES if options.refined else published_nodes(n)
    kept = options.num_steps * (nodes + 2 * p)
    pilot, draws = n * (_PILOT_VECTORS + _PILOT_MATRICES * p), 2 * kept
    if route.visits_rows:
        draws += n * batch * (_BOOTSTRAP_ARRAYS if route.learns_g else _BASELINE_ARRAYS)
    if route.learns_g and (not options.refined or options.approx == "prior"):
        draws += n * _TABLES * grid_size(n)

    size = np.dtype(dtype).itemsize
    # Concrete data are prepared on the host in float64, and the draws that are kept end on the device.
    on_host = 0 if route.traced else pilot * np.dtype(np.float64).itemsize
    on_device = size * (kept + (pilot if route.traced else 0))
    if route.draws_on_host:
        on_host += size * draws
    else:
        on_device += size * draws
    task = f"{options.num_steps:,} draws on {n:,} rows"
    advice = "Lower num_draws, or fit a sample of the rows."
    if route.visits_rows:
        task = f"{task}, {batch:,} at a time,"
        advice = "Lower num_draws or batch_size, or fit a sample of the rows."
    devices.require_bytes(on_host, on_device, task, advice)


def is_long(n: int, p: int, traits: Traits, options: Options) -> bool:
    """Whether a compiled fit may last so long that Ctrl-C should be able to stop it."""
    if traits.runs_chains or (not traits.portable_pilot and n > _LONG_PILOT_ROWS):
        return True
    step = (n + _STEP_ROWS) * (p + _STEP_COLUMNS) + (p * 2**p if traits.lists_subsets else 0)
    return options.num_steps * step > _LONG_WORK
