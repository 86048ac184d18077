"""Peak memory of `run_study` at 1,000 and at 10,000 replicates, each in a new process."""

import multiprocessing
import resource
import sys
import tempfile
from concurrent.futures import ProcessPoolExecutor

import jax

import sebr_jax as sj


def trial(key: jax.Array, n: int) -> dict[str, jax.Array]:
    data = sj.simulate(key, n, 10, n_test=0)
    return {"slope": sj.sblm(key, data.X, data.y).theta[:, 0].mean()}


def peak_gigabytes(replicates: int) -> float:
    with tempfile.TemporaryDirectory() as folder:
        sj.run_study(trial, [{"n": 50}], num_replicates=replicates, out=folder)
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (
        1e9 if sys.platform == "darwin" else 1e9 / 1024
    )


if __name__ == "__main__":
    for count in (1000, 10_000):
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            print(f"{count:,} replicates: {pool.submit(peak_gigabytes, count).result():.2f} GB")
