import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import sebr_jax as sj
from tests.support import regression

X, y = regression()
FRAME = pd.DataFrame(X, columns=["a", "b", "c"])


def fit(X, y, **options):
    return sj.sblm(0, X, y, **{"num_draws": 50} | options)


def spoiled(array, index, value):
    copy = np.array(array, dtype=object if isinstance(value, str) else float)
    copy[index] = value
    return copy


@pytest.mark.parametrize(
    ("other_X", "other_y"),
    [
        (X.tolist(), y.tolist()),
        (jnp.asarray(X), jnp.asarray(y)),
        (FRAME, pd.Series(y)),
        (FRAME.astype("Float64"), pd.DataFrame({"y": y})),
        (X, y[:, None]),
        (X, y.argsort().argsort() + 2**60),
    ],
    ids=["lists", "jax", "pandas", "nullable", "column", "big integers"],
)
@pytest.mark.filterwarnings("ignore:float32 cannot represent")
def test_containers_give_the_same_fit(other_X, other_y):
    np.testing.assert_allclose(fit(other_X, other_y).theta, fit(X, y).theta, atol=1e-3)


def test_booleans_and_integers_are_numbers():
    flags = X > 0
    np.testing.assert_array_equal(
        fit(flags, y > 1).theta, fit(flags * 1.0, (y > 1).astype(int)).theta
    )


def test_a_vector_is_one_column():
    one = fit(X[:, 0], y)
    np.testing.assert_array_equal(one.theta, fit(X[:, :1], y).theta)
    assert one.predict(0, [0.0, 1.0]).shape == (50, 2)


def test_ones_alone_give_the_null_model_but_no_curve_or_slope():
    ones = np.ones((len(y), 1))
    null = fit(ones, y, num_draws=1000)
    # The posterior of F(t) is about Beta(k, n − k), whose sd is at most 0.065 here.
    for t in np.quantile(y, [0.25, 0.5, 0.75]):
        assert abs(null.cdf(ones[:1], t)[0] - (y <= t).mean()) < 0.065
    assert null.ok and (null.theta == 0).all()
    with pytest.raises(ValueError, match="3 distinct values"):
        sj.sbsm(0, ones, y)
    with pytest.raises(ValueError, match="only ones"):
        sj.sbam(0, np.c_[ones, np.arange(len(y)) % 5], y, groups=[sj.Group(1, slopes=[0])])


def test_a_column_of_ones_is_set_aside():
    with_ones = fit(np.insert(X, 1, 1.0, axis=1), y, num_draws=4000)
    without = fit(X, y, num_draws=4000).theta
    assert (with_ones.theta[:, 1] == 0).all()
    error = 4 * without.std(axis=0) * (2 / 4000) ** 0.5
    assert (
        abs(np.delete(with_ones.theta, 1, axis=1).mean(axis=0) - without.mean(axis=0)) < error
    ).all()


@pytest.mark.parametrize(
    ("bad_X", "bad_y", "message"),
    [
        (spoiled(X, (4, 1), np.nan), y, "X is NaN in row 4, column 1"),
        (FRAME.assign(b=spoiled(y, 2, np.inf)), y, "X is inf in row 2, column 'b'"),
        (
            FRAME.assign(c=pd.array([None, *range(59)], dtype="Int64")),
            y,
            "NaN in row 0, column 'c'",
        ),
        (X, spoiled(y, 7, -np.inf), "y is -inf in row 7"),
        (X, np.ma.masked_greater(y, 3), "y is NaN"),
        (X[:-1], y, "59 rows but y has 60"),
        (y, X, "swapped"),
        (spoiled(X, (3, 2), "n/a").tolist(), y, r"text \('n/a'\) in row 3, column 2"),
        (X, y.astype(str), "y must be numeric, but holds text"),
        (X + 1j, y, "complex"),
        (np.arange(60).astype("datetime64[D]"), y, "dates"),
        (X, np.ones(60), "y is constant"),
        (
            FRAME.assign(d=FRAME.a - 2 * FRAME.c + 1),
            y,
            "Columns 'a', 'c' and 'd' of X are collinear",
        ),
        (FRAME.assign(d=3.0), y, "Column 'd' of X is constant"),
        (X[:4], y[:4], "p = 3 columns for n = 4 rows.*sblm_hs"),
        (X[None], y, "jax.vmap"),
        (X[:0], y[:0], "n = 0|0 values"),
        ([[1, 2], [3]], [1, 2], "differ in length"),
    ],
)
def test_bad_data_is_named(bad_X, bad_y, message):
    with pytest.raises(ValueError, match=message):
        fit(bad_X, bad_y)


@pytest.mark.parametrize(
    "option",
    [
        {"num_draws": 0},
        {"num_draws": 10.5},
        {"method": "best"},
        {"approx": "exact"},
        {"fixed_x": "yes"},
        {"psi": -1},
        {"psi": np.nan},
        {"batch_size": 0},
        {"support": (1, 0)},
        {"support": 0},
        {"support": (0, None)},
        {"support": (1, np.inf)},
    ],
    ids=str,
)
def test_bad_options_are_named(option):
    with pytest.raises(ValueError, match=next(iter(option))):
        fit(X, y, **option)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda f: f.predict(0, X[:, :2]), "2 columns, but the model was fitted to 3"),
        (lambda f: f.mean(spoiled(X, (1, 1), np.nan)), "X_new is NaN in row 1"),
        (lambda f: f.mean(FRAME.rename(columns={"a": "z"})), "X_new has the columns"),
        (lambda f: f.quantile(X, [0.5, 1.0]), "strictly between 0 and 1"),
        (lambda f: f.interval(X, 90), "level"),
        (lambda f: f.cdf(X, y[:5]), "60 rows but y has 5"),
        (lambda f: f.g_inv(np.zeros((7, 2))), "z must have shape"),
    ],
)
def test_bad_calls_of_members_are_named(call, message):
    with pytest.raises(ValueError, match=message):
        call(fit(FRAME, y))


def test_new_columns_are_matched_by_name_and_a_vector_is_one_row():
    fitted = fit(FRAME, y)
    expected = fitted.cdf(X, 1.0)
    np.testing.assert_array_equal(fitted.cdf(FRAME[["c", "a", "b"]], 1.0), expected)
    for row in (X[0], FRAME.loc[0, ["c", "a", "b"]]):
        np.testing.assert_allclose(fitted.cdf(row, 1.0), expected[:1], rtol=1e-5)


def test_pandas_rows_in_different_orders_warn():
    with pytest.warns(sj.FitWarning, match="different orders"):
        fit(FRAME, pd.Series(y)[::-1])


def test_work_that_cannot_fit_is_refused_with_its_size():
    with pytest.raises(MemoryError, match=r"GB.*num_draws"):
        fit(X, y, num_draws=10**11)
    with pytest.raises(MemoryError, match=r"GB.*num_draws"):
        sj.sample_ridge(0, X, y, 1.0, num_draws=10**11)


def test_progress_bar(capfd):
    shown = fit(X, y, progress=True, batch_size=10)
    assert "5/5" in capfd.readouterr().err
    np.testing.assert_allclose(shown.theta, fit(X, y).theta, atol=1e-4)
