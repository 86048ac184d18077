"""Trials that worker processes and new interpreters can import."""

import os
import signal
from pathlib import Path

import jax
import jax.numpy as jnp

SETTINGS = [{"n": 5, "label": "a"}, {"n": 9, "label": "b"}]


def _maybe_die(_):
    """Kill this process once, when the folder in DIE_AT holds two finished batches."""
    folder = Path(os.environ.get("DIE_AT", "/nonexistent"))
    marker = folder.with_suffix(".died")
    if len(list(folder.glob("batch-*"))) >= 2 and not marker.exists():
        marker.touch()
        os.kill(os.getpid(), signal.SIGKILL)


def normal_mean(key, n, label):
    draws = jax.random.normal(key, (n,))
    jax.debug.callback(_maybe_die, draws[0])
    return {"mean": draws.mean(), "positive": jnp.sum(draws > 0)}
