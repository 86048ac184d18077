"""A fit's methods as a serialized program that takes any number of rows."""

import jax
import numpy as np
import pytest
from jax import export

from tests.posterior.test_placement import CASES, concrete, pytestmark  # noqa: F401

# Between them these have every predictor, kind of g and kind of noise.
EXPORTED = ["sblm", "sblm paper", "sbqr", "sbsm", "sbam groups", "sbgp", "blm_box_cox"]
BATCH = 2**18 // 32
"""The rows that go at once, with the 32 draws of these fits."""


def restored(function, *examples):
    """The function after a round trip through bytes. Its last argument has any number of rows."""
    *others, rows = examples
    shape = *export.symbolic_shape("m"), *rows.shape[1:]
    program = export.export(jax.jit(function))(*others, jax.ShapeDtypeStruct(shape, rows.dtype))
    return export.deserialize(program.serialize()).call


def new_rows(name, count):
    """Rows between those that were fitted. The code of a group stays whole, and some are unseen."""
    rng, width = np.random.default_rng(count), concrete(name)[1].shape[1]
    rows = rng.uniform(-1.5, 1.5, (count, width)).astype(np.float32)
    if "groups" in CASES[name][1]:
        rows[:, -1] = rng.integers(0, 8, count)
    return rows


def assert_exports(function, name, counts):
    key = np.array([0, 7], np.uint32)
    program = restored(function, key, new_rows(name, 1))
    for count in counts:
        rows = new_rows(name, count)
        for found, expected in zip(program(key, rows), function(key, rows), strict=True):
            assert np.isfinite(expected).all()
            # Each route rounds in float32 in its own way.
            np.testing.assert_allclose(found, expected, rtol=2e-3, atol=2e-3, strict=True)


@pytest.mark.slow
@pytest.mark.parametrize("name", EXPORTED)
def test_mean_interval_and_predict(name):
    fit = concrete(name)[0]
    assert_exports(
        lambda key, X: (fit.mean(X), fit.interval(X), fit.predict(key, X)), name, counts=(1, 37)
    )


def test_rows_that_fill_their_batches_unevenly():
    fit = concrete("blm")[0]
    assert_exports(
        lambda key, X: (
            fit.predict(key, X),
            fit.predict(1, X),
            fit.cdf(X, 1.0),
            fit.log_prob(X, X[:, 0]),
            fit.g(X[:, 0]),
        ),
        "blm",
        counts=(1, 2 * BATCH + 1),
    )
