"""BLAS's count of threads belongs to the process, so most of these tests start a new one."""

import textwrap
import threading

import pytest

from sebr_jax.core import threads
from tests.support import python

# Three threads are asked for, so that the tests mean the same on any number of cores.
PRELUDE = """
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import threadpoolctl

import sebr_jax as sj
from sebr_jax.core import threads
from sebr_jax.core.threads import one_blas_thread, side_by_side

def counts():
    return {each["num_threads"] for each in threadpoolctl.threadpool_info() if each["user_api"] == "blas"}

def fit(seed, n=60):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(n, 2))
    return sj.sblm(seed, X, np.exp(X[:, 0] + rng.normal(size=n)), num_draws=200).theta

def limited_counts():
    with one_blas_thread():
        return counts()

threads._num_threads = lambda: 2
setter = threading.Thread(target=threadpoolctl.threadpool_limits, args=(3, "blas"))
setter.start()
setter.join()
"""


@pytest.fixture
def printed(monkeypatch):
    """The words that a script prints in a new process, which has no limit from its environment."""
    if not threads._blas() or any(map(threads._counts_by_thread, threads._blas())):
        pytest.skip("This BLAS has no count of threads for the whole process")
    for name in ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS"):
        monkeypatch.delenv(name, raising=False)
    return lambda script: python("-c", PRELUDE + textwrap.dedent(script)).split()


def test_fits_on_any_thread_are_limited_and_leave_the_count_as_it_was(printed):
    script = """
        with ThreadPoolExecutor(2) as pool:
            list(pool.map(fit, range(8)))
            print(counts())
            fit(0)
            print(pool.submit(limited_counts).result(), limited_counts(), counts())
    """
    assert printed(script) == ["{3}", "{1}", "{1}", "{3}"]


def test_the_limit_lasts_until_the_last_thread_leaves(printed):
    script = """
        first, second = one_blas_thread(), one_blas_thread()
        with ThreadPoolExecutor(1) as pool:
            first.__enter__()
            pool.submit(second.__enter__).result()
            first.__exit__(None, None, None)
            print(counts())
            pool.submit(second.__exit__, None, None, None).result()
            print(counts())
    """
    assert printed(script) == ["{1}", "{3}"]


def test_the_limit_and_a_limit_of_the_user_do_not_undo_each_other(printed):
    script = """
        with ThreadPoolExecutor(1) as pool:
            fit(0)
            with pool.submit(threadpoolctl.threadpool_limits, 2).result():
                print(counts(), limited_counts(), counts())
                with one_blas_thread():
                    pool.submit(threadpoolctl.threadpool_limits, 4).result()
                print(counts())
    """
    assert printed(script) == ["{2}", "{1}", "{2}", "{4}"]


def test_a_fit_on_a_thread_may_outlive_the_main_thread(printed):
    script = """
        def late():
            threading.main_thread().join()
            print(*side_by_side(abs, [-1, -2, -3]))
            print(np.array_equal(fit(0, n=5000), expected), counts())

        expected = fit(0, n=5000)
        threading.Thread(target=late).start()
    """
    assert printed(script) == ["1", "2", "3", "True", "{3}"]


class LibraryWithCountsByThread(threading.local):
    internal_api = "mkl"
    num_threads = 3

    def set_num_threads(self, count):
        self.num_threads = count


@pytest.fixture
def library(monkeypatch):
    library = LibraryWithCountsByThread()
    monkeypatch.setattr(threads, "_blas", lambda: [library])
    monkeypatch.setattr(threads, "_num_threads", lambda: 2)
    return library


def test_a_count_by_thread_is_limited_on_every_worker(library):
    with threads.one_blas_thread():
        assert threads.side_by_side(lambda _: library.num_threads, range(4)) == [1] * 4
        assert library.num_threads == 1
    assert library.num_threads == 3


def test_an_error_of_a_worker_is_raised_and_lifts_the_limit(library):
    def fail(item):
        raise RuntimeError(f"item {item}")

    with pytest.raises(RuntimeError, match="item 0"), threads.one_blas_thread():
        threads.side_by_side(fail, range(4))
    assert library.num_threads == 3
