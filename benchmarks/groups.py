"""Time and peak memory of `sj.fit(..., by=)` on groups of 20 to 400 rows, with three covariates."""

import contextlib
import time
from typing import Any

import numpy as np
import pandas as pd

import sebr_jax as sj
from benchmarks.common import parser, print_table
from benchmarks.timing import peak_bytes, unit_seconds

LEAST_ROWS, MOST_ROWS = 20, 400
COVARIATES = ["price", "display", "season"]


def simulate(num_groups: int) -> tuple[pd.DataFrame, np.ndarray]:
    """The rows of all stores, and each store's true slopes."""
    rng = np.random.default_rng(0)
    sizes = rng.integers(LEAST_ROWS, MOST_ROWS + 1, num_groups)
    store = np.repeat(np.arange(num_groups), sizes)
    slopes = rng.normal(scale=0.5, size=(num_groups, len(COVARIATES)))
    X = rng.normal(size=(len(store), len(COVARIATES)))
    sales = np.exp((X * slopes[store]).sum(axis=1) + rng.normal(size=len(store)))
    return pd.DataFrame(X, columns=COVARIATES).assign(store=store, sales=sales), slopes


def local_client(workers: int | None) -> Any:
    if not workers:
        return contextlib.nullcontext()
    import dask
    from dask.distributed import Client

    # With this set, glibc returns each large array to the system, and the next faults it in again.
    dask.config.set({"distributed.nanny.pre-spawn-environ.MALLOC_TRIM_THRESHOLD_": None})
    return Client(n_workers=workers, threads_per_worker=1, dashboard_address=None)


def main() -> None:
    arguments = parser(__doc__)
    arguments.add_argument("--groups", type=int, default=2000)
    arguments.add_argument("--workers", type=int, help="fit in so many local Dask processes")
    arguments.add_argument("--jobs", type=int, help="fit with this n_jobs")
    options = arguments.parse_args()
    frame, slopes = simulate(options.groups)
    start = time.perf_counter()
    with local_client(options.workers) as executor:
        result = sj.fit("sales ~ .", frame, by="store", executor=executor, n_jobs=options.jobs)
        summary = result.summary()
        seconds = time.perf_counter() - start
        peak = peak_bytes() + (sum(executor.run(peak_bytes).values()) if executor else 0)
    truth = slopes[list(result)].ravel()
    covered = (summary["hpd_lower"] <= truth) & (truth <= summary["hpd_upper"])
    row = {
        "Groups fitted": f"{len(result):,} of {len(slopes):,}",
        "Rows": f"{len(frame):,}",
        "Seconds, with the summary": f"{seconds:.1f}",
        "Units a group": f"{seconds / len(slopes) / unit_seconds():.2f}",
        "Peak GB, without joblib's workers": f"{peak / 1e9:.2f}",
        "95% intervals cover": f"{covered.mean():.3f}",
    }
    print_table([row])


if __name__ == "__main__":
    main()
