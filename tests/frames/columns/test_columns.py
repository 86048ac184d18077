"""Each type of column, from pandas and from Polars."""

import datetime as dt
import io

import numpy as np
import pandas as pd
import polars as pl
import pytest

import sebr_jax as sj
from sebr_jax.frames.columns import categories, reading
from tests.frames.designs import design, encode, learn, trial

DAYS = np.array([0, 1, 31, 366])
SINCE_EPOCH = 19_723 + DAYS
DATES = [dt.date(2024, 1, 1) + dt.timedelta(int(days)) for days in DAYS]
NOONS = [dt.datetime.combine(date, dt.time(12)) for date in DATES]
SPANS = [dt.timedelta(int(days), hours=6) for days in DAYS]


def frame_of(column):
    maker = pl.DataFrame if isinstance(column, pl.Series) else pd.DataFrame
    return maker({"t": column, "y": np.arange(len(column), dtype=float)})


@pytest.mark.parametrize(
    ("column", "expected"),
    [
        (pd.Series(DATES), SINCE_EPOCH),
        (pd.Series(NOONS, dtype=object), SINCE_EPOCH + 0.5),
        (pd.Series(NOONS, dtype="datetime64[s]"), SINCE_EPOCH + 0.5),
        (pd.Series(NOONS, dtype="datetime64[ns]"), SINCE_EPOCH + 0.5),
        (pd.Series(NOONS).dt.tz_localize("Etc/GMT-6"), SINCE_EPOCH + 0.25),
        (pd.Series(NOONS).dt.to_period("D"), SINCE_EPOCH),
        (pd.Series(SPANS), DAYS + 0.25),
        (pd.Series(SPANS, dtype=object), DAYS + 0.25),
        (pl.Series(DATES), SINCE_EPOCH),
        (pl.Series(NOONS), SINCE_EPOCH + 0.5),
        (pl.Series(NOONS).dt.replace_time_zone("Etc/GMT-6"), SINCE_EPOCH + 0.25),
        (pl.Series(SPANS), DAYS + 0.25),
        (pl.Series(SPANS).cast(pl.Duration("ms")), DAYS + 0.25),
    ],
)
def test_dates_and_durations_are_days(column, expected):
    frame = frame_of(column)
    learned = learn("y ~ t + I(t / 7)", frame)
    np.testing.assert_allclose(encode(learned, frame), np.c_[expected, expected / 7], rtol=1e-14)
    np.testing.assert_allclose(encode(learned, {"t": column[2]})["t"], expected[2], rtol=1e-14)


@pytest.mark.parametrize("maker", [pd.Series, pl.Series])
@pytest.mark.parametrize("values", [DATES, NOONS, SPANS, [1, 2], [True, False], ["a", "b"]])
def test_a_missing_value_stays_missing(maker, values):
    column = reading.as_frame(frame_of(maker([*values, None])))["t"]
    missing = reading.read_column(column, None).values.isna()
    assert missing.tolist() == [False] * len(values) + [True]


@pytest.mark.parametrize(
    ("fitted", "new", "message"),
    [
        (DATES, [3.0], "held a date .* now holds a number"),
        (DATES, SPANS, "now holds a duration"),
        (DATES, ["2024-01-05"], "dates or times as text"),
        (DAYS, DATES, "held a number .* now holds a date"),
        (NOONS, [NOONS[0].replace(tzinfo=dt.UTC)], "now holds a date with a time zone"),
    ],
)
def test_new_rows_must_be_of_the_fitted_kind(fitted, new, message):
    with pytest.raises(ValueError, match=message):
        encode(learn("y ~ t", frame_of(fitted)), {"t": new})


@pytest.mark.parametrize("maker", [pd.Series, pl.Series])
def test_a_date_may_be_a_category_on_request(maker):
    assert list(design("y ~ C(t)", frame_of(maker(DATES[:2] * 2)))) == ["C(t)[T.2024-01-02]"]


@pytest.mark.parametrize(
    "maker",
    [
        pd.Series,
        pl.Series,
        lambda values: pd.Series(values, dtype="Int64"),
        lambda values: pl.Series(values, dtype=pl.UInt64),
        lambda values: pl.Series(values, dtype=pl.Int128),
    ],
)
def test_long_integer_labels_stay_apart(maker):
    frame = frame_of(maker([10**17 + 1, 10**17 + 2] * 2))
    assert design("y ~ C(t)", frame).to_dict("list") == {f"C(t)[T.{10**17 + 2}]": [0, 1, 0, 1]}
    assert design(f"y ~ I(t == {10**17 + 1})", frame).iloc[:, 0].tolist() == [1, 0, 1, 0]
    with pytest.raises(ValueError, match="both as labels and as a number"):
        learn("y ~ . + C(t)", frame)


def test_a_null_does_not_merge_long_polars_labels():
    column = reading.as_frame(frame_of(pl.Series([10**17 + 1, None, 10**17 + 2])))["t"]
    assert reading.as_category(column).cat.codes.tolist() == [0, -1, 1]


@pytest.mark.parametrize(
    ("values", "message"), [([1, "1", 2], "label 1 twice"), ([[1], [2], [1]], "one value a row")]
)
def test_labels_that_cannot_name_columns_are_refused(values, message):
    with pytest.raises(ValueError, match=message):
        learn("y ~ C(t)", frame_of(values))


@pytest.mark.parametrize("maker", [pd.DataFrame, pl.DataFrame])
def test_python_runs_for_each_label_and_not_for_each_row(maker, monkeypatch):
    frame = trial(20_000)
    learned = learn("y ~ a + g + h + I(g == 'p'):b", frame[:200])
    calls = []
    as_level = categories.as_level
    monkeypatch.setattr(
        categories, "as_level", lambda value: calls.append(value) or as_level(value)
    )
    found = encode(learned, maker(frame.to_dict("list")))
    np.testing.assert_array_equal(found["g[T.r]"], frame["g"] == "r")
    assert 0 < len(calls) < 20


@pytest.mark.parametrize("name", ["*", "^a.*$"])
@pytest.mark.parametrize("is_used", [False, True])
def test_a_polars_name_is_never_a_pattern(name, is_used):
    frame = trial().rename(columns={"g": name})
    formula = f"y ~ a + `{name}`" if is_used else "y ~ a"
    found = design(formula, pl.DataFrame(frame.to_dict("list")))
    pd.testing.assert_frame_equal(found, design(formula, frame))


def test_an_arrow_view_is_read_as_text():
    arrow, frame = pytest.importorskip("pyarrow"), trial()
    view = pd.arrays.ArrowExtensionArray(arrow.array(frame.g.tolist(), arrow.string_view()))
    weights = np.arange(len(frame)) % 3
    found, expected = (
        sj.fit("y ~ a + g", each, weights=weights, num_draws=20)
        for each in (frame.assign(g=view), frame)
    )
    np.testing.assert_array_equal(found.theta, expected.theta)


@pytest.mark.parametrize(
    "labels",
    [
        ["1_Good", "2_Fair", "3_Poor"],
        ["1_Very good", "2_Good", "3_Poor", "4_Poor"],
        ["1 Good", "2 Fair", "3 Poor"],
        ["1. Yes", "2. No"],
        ["0=No", "1=Yes"],
        ["1st", "2nd", "4th", "5th"],
        ["(19,39]", "(39,59]"],
        ["(0.5, 1.5]", "(1.5, 2e+03]", "[0,0.5]"],
        ["<18", "18-64", ">65"],
    ],
    ids=str,
)
def test_labels_with_digits_are_categories(labels):
    assert design("y ~ t", frame_of(labels * 2)).sum().tolist() == [2] * (len(labels) - 1)


@pytest.mark.parametrize(
    "cells",
    [["1_000", "2_500"], ["5 mg", "10 mg", "1 g"], ["<5", "7.5"], ["(1,200)", "300"]],
    ids=str,
)
def test_numbers_with_marks_are_still_refused(cells):
    with pytest.raises(ValueError, match="should hold numbers"):
        learn("y ~ t", frame_of(cells * 2))


def read_csv(header, *extra_lines, end=""):
    lines = [f"{1 + i * i % 17 / 4},{i / 8},{1 + i % 3},c{i % 20}{end}" for i in range(40)]
    return pd.read_csv(io.StringIO("\n".join([header, *extra_lines, *lines])))


@pytest.mark.parametrize(
    ("units", "options", "rows", "blamed"),
    [
        ("kg,mg,,", {}, slice(None), "'kg' in row 0"),
        ("kg,mg,,", {}, slice(1, None), "has them as text"),
        ("kg,mg,0,", {"weights": "w"}, slice(None), "has them as text"),
        (" , ,,", {}, slice(None), "has them as text"),
    ],
    ids=["kept", "dropped", "weightless", "blank"],
)
def test_a_row_of_units_is_blamed(units, options, rows, blamed):
    with pytest.raises(ValueError, match=f"{blamed}.*row of units.*skiprows"):
        sj.fit("y ~ t", read_csv("y,t,w,g", units)[rows], **options)


def test_a_word_is_blamed_before_a_number_with_a_comma():
    with pytest.raises(ValueError, match="'none' in row 2"):
        learn("y ~ t", frame_of(["1,5", "2,5", "none", "3,5"]))


def test_empty_lines_and_columns_of_a_spreadsheet_change_nothing():
    def fit(frame):
        return sj.fit("y ~ .", frame.drop(columns="g"), weights="w", num_draws=20)

    with pytest.warns(sj.FitWarning, match="Dropped 1 of 41"):
        found = fit(read_csv("y,t,w,g,", ",,,,", end=","))
    np.testing.assert_array_equal(found.theta, fit(read_csv("y,t,w,g")).theta)
