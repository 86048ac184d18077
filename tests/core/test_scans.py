"""Running sums and searches against NumPy, on both sides of every length that changes the route."""

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from sebr_jax.core import scans
from sebr_jax.core.tracing import in_numpy


def every_scan(values, flags, table, order):
    return {
        "count": scans.running_count(flags),
        "sum": scans.running_sum(values),
        "sum of columns": scans.running_sum(values[:, None] * np.float32([1, -2])),
        "max": scans.running_max(values),
        "max of integers": scans.running_max(-1 - order),
        "left": scans.search_sorted(table, values),
        "right": scans.search_sorted(table, values, side="right"),
        "runs": scans.runs(flags),
        "inverse": scans.inverse_permutation(order),
        "true": scans.where_true(flags, len(flags)),
        "sorted": scans.sorted_with(order[:, None], values[:, None]),
    }


compiled_scans = jax.jit(every_scan)


@pytest.mark.parametrize("n", [1, 32, 67, scans._SHORT, scans._SHORT + 1])
@given(seed=st.integers(0, 2**16), density=st.sampled_from([0, 0.1, 0.9, 1]))
def test_scans_agree_with_numpy(n, seed, density):
    rng = np.random.default_rng(seed)
    # Small whole numbers have exact sums and many ties, among them ties with a padding of zeros.
    values, table = rng.integers(-5, 6, size=(2, n)).astype(np.float32)
    table, order = np.sort(table), rng.permutation(n).astype(np.int32)
    flags = np.r_[True, rng.random(n - 1) < density]
    starts, run = np.flatnonzero(flags), flags.cumsum() - 1
    expected = {
        "count": flags.cumsum(),
        "sum": values.cumsum(),
        "sum of columns": np.outer(values.cumsum(), [1, -2]),
        "max": np.maximum.accumulate(values),
        "max of integers": np.maximum.accumulate(-1 - order),
        "left": np.searchsorted(table, values),
        "right": np.searchsorted(table, values, side="right"),
        "runs": (starts[run], np.r_[starts[1:], n][run] - 1),
        "inverse": order.argsort(),
        "true": starts,
        "sorted": (np.arange(n)[:, None], values[order.argsort(), None]),
    }
    np.testing.assert_equal(in_numpy(every_scan, values, flags, table, order), expected)
    found = jax.tree.map(np.asarray, compiled_scans(values, flags, table, order))
    padded = np.pad(starts, (0, n - len(starts)), mode="edge")
    np.testing.assert_equal(found, expected | {"true": padded})


@pytest.mark.parametrize("branch", ["cpu", "default"])
def test_long_running_sums_stay_level_over_zeros_on_every_platform(branch, monkeypatch):
    monkeypatch.setattr(jax.lax, "platform_dependent", lambda *args, **paths: paths[branch](*args))
    terms = np.random.default_rng(0).normal(size=(scans._SHORT + 40, 3))
    terms = np.maximum(terms, 0).astype(np.float32)
    terms[0] = -5
    found = jax.jit(lambda terms: scans.running_sum(terms))(terms)
    np.testing.assert_allclose(found, terms.cumsum(axis=0), rtol=1e-6, atol=1e-5)
    assert (np.diff(found, axis=0)[terms[1:] == 0] == 0).all()
