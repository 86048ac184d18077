"""Seconds, memory, and the unit of time that makes machines comparable."""

import functools
import multiprocessing
import resource
import statistics
import sys
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor

import jax

_key = functools.cache(lambda: jax.random.key(0))


def seconds(function: Callable[[], object]) -> float:
    start = time.perf_counter()
    jax.block_until_ready(function())
    return time.perf_counter() - start


def alone(function: Callable, *arguments: object) -> object:
    """The function's value, from a new process."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def unit() -> jax.Array:
    return jax.random.normal(_key(), (1000, 1000))


def unit_seconds() -> float:
    return statistics.median(seconds(unit) for _ in range(101))


def peak_bytes() -> int:
    """The most memory that this process has held."""
    scale = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * scale
