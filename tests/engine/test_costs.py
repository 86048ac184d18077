"""The memory guard charges the route that a fit takes, and Ctrl-C stops a long one."""

import _thread
import signal
import threading
import tracemalloc

import jax
import numpy as np
import pytest

import sebr_jax as sj
from sebr_jax.core import devices, interrupts, progress
from sebr_jax.engine import costs, driver
from tests.support import regression, short_chains

X, y = regression()


def with_memory(monkeypatch, host, gpu=None):
    monkeypatch.setattr(devices, "_host_capacity", lambda: host)
    monkeypatch.setattr(devices, "_capacity", lambda device: gpu or host)
    monkeypatch.setattr(devices, "is_cpu", lambda: gpu is None)


@pytest.mark.parametrize(
    ("sampler", "n"), [(sj.sblm, 200_000), (sj.baselines.blm, 100_000)], ids=["sblm", "blm"]
)
def test_the_guard_refuses_within_a_factor_of_two_of_what_a_fit_takes(sampler, n, monkeypatch, x64):
    monkeypatch.setenv("OMP_NUM_THREADS", "1")
    tracemalloc.start()
    data = regression(n=n)
    sampler(0, *data, num_draws=32)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    with_memory(monkeypatch, 1.1 * peak)
    assert sampler(0, *data, num_draws=32).ok
    with_memory(monkeypatch, peak / 2)
    with pytest.raises(MemoryError, match=f"{n:,} rows"):
        sampler(0, *data, num_draws=32)


def test_each_device_is_charged_for_its_own_part(monkeypatch):
    data = regression(n=20_000)
    with_memory(monkeypatch, host=1e8, gpu=1e6)
    assert sj.sblm(0, *data, num_draws=100).ok
    with pytest.raises(MemoryError, match="the device has"):
        sj.sblm_hs(0, *data)
    with pytest.raises(MemoryError, match="the device has"):
        jax.eval_shape(lambda X, y: sj.sblm(0, X, y, num_draws=100), *data)
    with_memory(monkeypatch, host=1e6, gpu=1e12)
    with pytest.raises(MemoryError, match="the host has"):
        sj.sblm(0, *data, num_draws=100)


@pytest.fixture
def every_fit_is_long(monkeypatch):
    monkeypatch.setattr(costs, "is_long", lambda *_: True)


@short_chains
@pytest.mark.parametrize(
    ("sampler", "rounding"),
    [(sj.baselines.blm_box_cox, 0), pytest.param(sj.sbgp, 1e-10, marks=pytest.mark.slow)],
)
def test_a_fit_that_can_be_stopped_has_the_same_draws(sampler, rounding, request, x64):
    """A chain would magnify rounding, so it must have none. XLA fuses a kernel's search otherwise."""
    usual = sampler(0, X, y, num_draws=101, batch_size=40)
    request.getfixturevalue("every_fit_is_long")
    watched = sampler(0, X, y, num_draws=101, batch_size=40)
    np.testing.assert_allclose(watched.g(y), usual.g(y), rtol=0, atol=rounding)


def test_ctrl_c_ends_the_compiled_chains_and_spares_the_next_fit(every_fit_is_long, monkeypatch):
    batches, heard, others = [], threading.Event(), set(threading.enumerate())

    def on_batch(index, total, _):
        batches.append(int(total))
        if len(batches) == 2:
            _thread.interrupt_main()
            heard.wait()

    def fit():
        return sj.baselines.blm_box_cox(0, X, y, batch_size=20, progress=True)

    monkeypatch.setattr(progress, "_show", on_batch)
    # A shell makes its background jobs ignore Ctrl-C, and the test would then wait forever.
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    with pytest.raises(KeyboardInterrupt):
        fit()
    signal.signal(signal.SIGINT, before)
    heard.set()
    for worker in set(threading.enumerate()) - others:
        if not worker.daemon:
            worker.join()
    jax.effects_barrier()
    assert len(batches) <= 4 < batches[0]
    assert not interrupts._awaited
    assert fit().theta.std(axis=0).min() > 0


def test_only_long_fits_are_watched(monkeypatch):
    class Chosen(Exception):
        pass

    def choose(name):
        def program(*_, **__):
            raise Chosen(name)

        return program, program

    monkeypatch.setattr(driver, "_COMPILED", choose("plain"))
    monkeypatch.setattr(driver, "_STOPPABLE", choose("watched"))
    wide, large = regression(n=200, theta=np.ones(50) / 7), regression(n=1000)
    for expected, sampler, data, options in [
        ("plain", sj.sblm_hs, wide, {}),
        ("watched", sj.sblm_hs, wide, {"num_warmup": 50_000}),
        ("watched", sj.sblm_modelsel, (wide[0][:, :16], wide[1]), {}),
        ("plain", sj.sbgp, (X, y), {}),
        ("watched", sj.sbgp, large, {}),
    ]:
        with pytest.raises(Chosen, match=expected):
            sampler(0, *data, **options)
