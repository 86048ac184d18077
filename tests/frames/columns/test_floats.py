"""A float32 column gives what the float64 column of the same decimals gives."""

import numpy as np
import pandas as pd
import polars as pl
import pytest

import sebr_jax as sj
from sebr_jax.frames.columns.floats import as_printed

RNG = np.random.default_rng(0)
DOSE = np.resize([0.1, 0.2, 0.3, 0.7, 1.1], 100)
WIDE = pd.DataFrame({"dose": DOSE, "y": (3 * (DOSE <= 0.2) + RNG.normal(size=100)).round(1)})
NARROW = WIDE.astype(np.float32)


def in_arrow(frame):
    pytest.importorskip("pyarrow")
    return frame.astype("float32[pyarrow]")


def in_an_arrow_dictionary(frame):
    codes = pytest.importorskip("pyarrow").array(frame.dose.to_numpy()).dictionary_encode()
    return frame.assign(dose=pd.arrays.ArrowExtensionArray(codes))


MAKERS = {
    "numpy": lambda frame: frame,
    "float16": lambda frame: frame.astype(np.float16),
    "nullable": lambda frame: frame.astype("Float32"),
    "sparse": lambda frame: frame.astype(pd.SparseDtype(np.float32)),
    "objects": lambda frame: {
        name: pd.Series(list(frame[name].array), dtype=object) for name in frame
    },
    "polars": lambda frame: pl.DataFrame({name: frame[name].to_numpy() for name in frame}),
    "arrow": in_arrow,
    "arrow dictionary": in_an_arrow_dictionary,
}


def fit(formula, frame, **options):
    return sj.fit(formula, frame, num_draws=30, **options)


@pytest.mark.parametrize("dtype", [np.float16, np.float32])
def test_values_are_the_decimals_that_numpy_prints(dtype):
    span = np.finfo(dtype).precision
    values = (10 ** np.random.default_rng(1).uniform(-span, span, 5000)).astype(dtype)
    # At a power of two, two decimals can be equally near, and the exact value is kept.
    values = values[np.frexp(values)[0] != 0.5]
    values = np.r_[values, -values, np.array([0, np.inf, np.nan, 0.1, 1000], dtype)]
    np.testing.assert_array_equal(as_printed(values), [float(str(each)) for each in values])


@pytest.mark.parametrize("maker", MAKERS)
@pytest.mark.parametrize("formula", ["y ~ I(dose <= 0.2)", "y ~ C(dose)"])
def test_the_fit_is_that_of_the_float64_column(formula, maker):
    narrow = MAKERS[maker](NARROW)
    expected, found = fit(formula, WIDE), fit(formula, narrow)
    np.testing.assert_array_equal(found.theta, expected.theta)
    assert "rounded to 0.1" in repr(found)
    np.testing.assert_array_equal(found.log_prob(WIDE), expected.log_prob(narrow))


def test_groups_and_arguments_are_read_alike():
    result = fit("y ~ (1 | dose)", NARROW.astype({"dose": "category"}))
    assert result.group_effects().index.tolist() == [0.1, 0.2, 0.3, 0.7, 1.1]
    # The last frame was widened bit for bit, as the rows of a fit from version 0.2.0 were.
    for frame in (NARROW, WIDE.assign(dose=NARROW.dose.astype(float))):
        np.testing.assert_array_equal(result.cdf(frame), result.cdf(WIDE))
    step = fit("y ~ I(dose <= 0.2)", WIDE)
    narrow = step.effect("dose", np.float32([0.2, 0.3]), of=("above", np.float32(0.7)))
    pd.testing.assert_frame_equal(narrow, step.effect("dose", [0.2, 0.3], of=("above", 0.7)))
    assert list(fit("y ~ 1", NARROW, by="dose", progress=False)) == [0.1, 0.2, 0.3, 0.7, 1.1]
