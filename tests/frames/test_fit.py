import io
import logging
import pickle

import arviz as az
import jax
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import polars as pl
import pytest

import sebr_jax as sj
from sebr_jax.frames.plots.kinds import KINDS
from tests.frames.designs import design
from tests.interop.frames import FORMULA, people
from tests.support import ROOT, short_chains

FRAME = people()


def fit(formula=FORMULA, frame=FRAME, **options):
    return sj.fit(formula, frame, num_draws=40, **options)


@pytest.fixture(scope="module")
def result():
    return fit()


def test_it_is_the_array_fit_in_scoped_float64(result):
    assert not jax.config.jax_enable_x64
    assert isinstance(result.theta, np.ndarray)
    age = FRAME["age"]
    X = np.c_[
        (age - age.mean()) / age.std(),
        FRAME["years of école"],
        FRAME["job"] == "clerk",
        FRAME["job"] == "smith",
    ]
    with jax.enable_x64(True):
        direct = sj.sblm(0, X, FRAME["income"], num_draws=40)
        np.testing.assert_allclose(result.theta, direct.theta, atol=1e-9)
        np.testing.assert_allclose(
            result.predict(FRAME, level=0.8)[["lower", "upper"]].T,
            direct.interval(X, 0.8),
            rtol=1e-6,
        )
        np.testing.assert_allclose(result.cdf(FRAME), direct.cdf(X, FRAME["income"]), atol=1e-9)
        np.testing.assert_allclose(
            result.log_prob(FRAME), direct.log_prob(X, FRAME["income"]), atol=1e-6
        )


def test_one_row_is_encoded_as_in_training(result):
    pd.testing.assert_frame_equal(
        result.predict(FRAME.iloc[[2]]), result.predict(FRAME).iloc[[2]], rtol=1e-6
    )


def test_terms_and_awkward_names():
    frame = FRAME.rename(columns={"age": "C", "member": "is.member", "income": "net pay"})
    assert list(design("log(`net pay`) ~ .", frame)) == [
        "C",
        "years of école",
        "job[T.clerk]",
        "job[T.smith]",
        "is.member",
    ]
    found = design(
        "`net pay` ~ np.sqrt(`years of école`):is.member + I(C**2) + C(is.member) + I(job == 'smith')",
        frame,
    )
    np.testing.assert_allclose(
        found["np.sqrt(years of école):is.member"], FRAME["years of école"] ** 0.5 * FRAME["member"]
    )
    np.testing.assert_allclose(found["I(C ** 2)"], FRAME["age"] ** 2)
    assert found["I(job == 'smith')"].sum() == 20


@pytest.mark.parametrize(
    "other",
    [
        FRAME.convert_dtypes(),
        FRAME.astype(object),
        FRAME.astype({"job": pd.CategoricalDtype(["<b>nurse</b>", "unused", "clerk", "smith"])}),
        FRAME.assign(job=FRAME["job"] + " ").set_index(["member"], append=True),
        pl.DataFrame(FRAME.to_dict("list")),
    ],
    ids=["nullable", "object", "categorical", "padded", "polars"],
)
def test_other_forms_of_the_frame_give_the_same_fit(other, result):
    np.testing.assert_allclose(fit(frame=other).theta, result.theta, atol=1e-9)
    np.testing.assert_allclose(result.sample(other), result.sample(FRAME))


def test_missing_rows_are_counted_in_fitting_and_blank_in_prediction(result):
    holes = pd.concat(
        [FRAME, FRAME[:2].assign(job=[None, "smith"], age=[30, np.nan])]
    ).convert_dtypes()
    with pytest.warns(sj.FitWarning, match=r"Dropped 2 of 62 rows.*age: 1, job: 1"):
        refit = fit(frame=holes)
    np.testing.assert_allclose(refit.theta, result.theta, atol=1e-9)
    assert "60 (2 dropped" in repr(refit.summary())
    predicted = result.predict(holes.drop(columns="income"))
    assert predicted.index.equals(holes.index)
    np.testing.assert_array_equal(predicted.isna().sum(axis=1), [0] * 60 + [4] * 2)
    assert result.predict(holes[60:]).isna().all(axis=None)


def with_text(values):
    return FRAME.assign(age=np.resize(np.array(values, object), 60))


@pytest.mark.parametrize(
    ("formula", "frame", "message"),
    [
        ("income ~ agee", FRAME, "no column 'agee'. Did you mean 'age'"),
        ("income ~ age", with_text(["1,5", "2,5"]), "'age' should hold numbers.*'1,5'"),
        ("income ~ age", with_text(["$3", "$1,200.50"]), r"'age' should hold numbers.*'\$3'"),
        ("income ~ age", with_text(["3 years", "4 years"]), "'age' should hold numbers"),
        (
            "income ~ age",
            with_text(["US$3", "R$ 1,50", "3°C", "3 km/h"]),
            "'age' should hold numbers",
        ),
        ("income ~ age", with_text(["Jan 2020", "2020Q2"]), "'age' holds dates"),
        ("income ~ age", with_text(["1", "2", "n/a"]), "'n/a' in row p2"),
        ("income ~ age", with_text([1.5, "n/a", "?", 1.5, 1.5]), "'age' should hold numbers"),
        ("income ~ age", with_text(["2024-01-31", "2024-02-01"]), "'age' holds dates"),
        ("income ~ age", FRAME.assign(age=np.inf), "'age' is infinite in row p0"),
        ("job ~ age", FRAME, "job has 3 labels in no declared order"),
        ("income ~ log(age - 30)", FRAME, r"log\(age - 30\) is not finite in row"),
        ("income ~ age + job", FRAME.assign(job="clerk"), "job has only the category"),
        ("income ~ age + I(2 * age)", FRAME, "'age' and 'I.2 . age.' of X are collinear"),
        ("income ~ age", pd.read_csv(io.StringIO(FRAME.to_csv(sep=";"))), "separator"),
        ("income ~ years of école", FRAME, "backticks"),
        ("income ~ .", FRAME[["income"]], "no covariate.*y ~ 1"),
        ("income ~ age", FRAME.assign(age=1), "No covariate.*varies"),
        ("income ~ age | job", FRAME, "Gaussian process"),
        ("income ~ age", FRAME.to_numpy(), "data frame"),
    ],
)
def test_errors_name_the_column(formula, frame, message):
    with pytest.raises(ValueError, match=message):
        fit(formula, frame)


def test_labels_with_digits_and_names_of_contrasts_are_ordinary():
    frame = with_text(["site1", "18-24"]).rename(columns={"age": "Treatment"})
    assert list(design("income ~ Treatment", frame)) == ["Treatment[T.site1]"]
    assert list(design("income ~ C(Treatment, Sum)", frame)) == ["C(Treatment, Sum)[S.18-24]"]


def test_labels_that_look_alike_are_one_level():
    frame = with_text(["a café", "a\xa0café", "a cafe\u0301\0", "z"])
    assert design("income ~ age", frame).sum().to_dict() == {"age[T.z]": 15}


@pytest.mark.parametrize("typo", ["NORTH", "north.", "ｎｏｒｔｈ"])
def test_likely_typos_in_labels_are_reported_and_kept_apart(typo):
    frame = with_text(["north", typo, "A+", "A-"])
    with pytest.warns(sj.FitWarning, match="'age' has the labels .*'north'"):
        assert design("income ~ age", frame).shape[1] == 3
    # A warning would fail these: the suite turns it into an error.
    assert design("income ~ C(age)", frame).shape[1] == 3
    assert design("income ~ age", frame.astype({"age": "category"})).shape[1] == 3
    assert design("income ~ age", frame.replace(typo, "south")).shape[1] == 3


def test_digits_may_be_a_category_on_request():
    assert list(design("income ~ C(age)", with_text(["01", "02"]))) == ["C(age)[T.02]"]


@pytest.mark.parametrize(
    ("frame", "message"),
    [
        (FRAME.assign(job="pilot"), "'job' has the category 'pilot'"),
        (FRAME.drop(columns="job"), "no column 'job'"),
        (with_text(["3 yrs"]), "'age' should hold numbers"),
    ],
)
def test_errors_in_prediction_name_the_column(frame, message, result):
    with pytest.raises(ValueError, match=message):
        result.predict(frame)


def test_summary(result):
    summary = result.summary()
    assert list(summary) == ["mean", "sd", "hpd_lower", "hpd_upper", "prob_positive"]
    np.testing.assert_allclose(summary["mean"], result.theta.mean(axis=0))
    assert all(
        text in repr(summary)
        for text in ("Rows used: 60", "refined", "Latent scale", "pilot converged")
    )
    assert "scale(age)" in repr(summary.round(2).sort_values("mean").copy())
    marked = fit(
        "income ~ scale(age) + `<i>` + C(job, contr.treatment('clerk'))",
        FRAME.rename(columns={"years of école": "<i>"}),
    )
    assert "&lt;b&gt;nurse" in marked._repr_html_()
    assert not any(tag in marked._repr_html_() for tag in ("<b>", "<i>"))


@short_chains
def test_several_quantiles_do_not_cross():
    several = fit(model="sbqr", tau=[0.55, 0.45, 0.5])
    quantiles = several.predict(FRAME).filter(like="quantile")
    assert list(quantiles) == ["quantile_0.45", "quantile_0.5", "quantile_0.55"]
    assert (np.diff(quantiles, axis=1) >= 0).all()
    assert several.summary().loc[0.45].shape == (4, 7)
    exported = several.to_arviz().posterior["theta"]
    assert dict(exported.sizes) == {"chain": 4, "draw": 10, "tau": 3, "coefficient": 4}
    np.testing.assert_array_equal(exported[1, :, 0], several.posteriors[0].theta[10:20])


def test_arviz_summarizes_the_export(result):
    exported = result.to_arviz()
    assert "theta[scale(age)]" in az.summary(exported).index
    assert exported.posterior_predictive["income"].shape == (1, 40, 60)
    np.testing.assert_array_equal(exported.observed_data["income"], FRAME["income"])


def test_results_pickle(result):
    np.testing.assert_array_equal(
        pickle.loads(pickle.dumps(result)).sample(FRAME), result.sample(FRAME)
    )


@pytest.mark.parametrize(
    "kind", sorted(set(KINDS) - {"check", "effects", "groups", "ratio", "slopes", "terms"})
)
def test_plots_draw_on_the_given_axes(kind, result):
    figure, (first, second) = plt.subplots(2)
    X, y = design(FORMULA, FRAME), FRAME["income"].to_numpy()
    data = {"coefficients": (), "transformation": (y,)}.get(kind, (X, y))
    assert result.plot(kind, ax=first) is first
    with jax.enable_x64(True):
        assert getattr(sj.plots, kind)(result.posterior, *data, ax=second) is second
    np.testing.assert_allclose(first.dataLim.intervaly, second.dataLim.intervaly, rtol=1e-6)
    figure.canvas.draw()
    plt.close(figure)


def test_plots_do_not_ignore_their_data(result):
    ax = result.plot("transformation", y=[1.0, 2.0])
    np.testing.assert_allclose(ax.dataLim.intervalx, [1, 2])
    plt.close(ax.figure)
    with pytest.raises(ValueError, match="one frame"):
        sj.plots.pit(result, FRAME, FRAME["income"])


def test_a_repeated_call_predicts_one_row_as_in_its_frame():
    squared = fit("income ~ age + I(center(age) * center(age)) + job")
    pd.testing.assert_frame_equal(
        squared.predict(FRAME.iloc[[2]]), squared.predict(FRAME).iloc[[2]], rtol=1e-6
    )


def test_a_natural_spline_is_fitted_and_saved(tmp_path):
    fit("income ~ cr(age, df=5)").save(tmp_path / "fit")
    curved = sj.load(tmp_path / "fit")
    assert curved.theta.shape == (40, 4)
    assert curved.predict({"age": [55]})["median"][0] > curved.predict({"age": [25]})["median"][0]


def test_an_empty_cell_is_fitted_and_still_warns_after_saving(tmp_path):
    frame = FRAME.assign(member=FRAME["member"] & (FRAME["job"] != "smith"))
    with pytest.warns(sj.FitWarning, match="job = 'smith', member = 1"):
        fit("income ~ job * member", frame).save(tmp_path / "fit")
    crossed = sj.load(tmp_path / "fit")
    by_hand = fit("income ~ job + member + I((job == 'clerk') * member)", frame)
    np.testing.assert_allclose(crossed.sample(frame), by_hand.sample(frame))
    with pytest.warns(sj.FitWarning, match="empty cell"):
        crossed.sample(FRAME)


def test_a_date_is_fitted_in_days_and_plotted_as_a_date(result, tmp_path):
    dated = FRAME.assign(age=pd.Timestamp("2024") + pd.to_timedelta(FRAME["age"], unit="D"))
    fit(frame=dated).save(tmp_path / "fit")
    by_date = sj.load(tmp_path / "fit")
    np.testing.assert_allclose(by_date.sample(dated), result.sample(FRAME), rtol=1e-6)
    assert "age is in days since 1970-01-01" in repr(by_date)
    ax = by_date.plot("curve")
    assert abs(ax.lines[1].get_xdata()[0] - dated["age"].min()) < pd.Timedelta("1ms")
    plt.close(ax.figure)


def test_the_summary_states_the_support(result):
    assert "Support of income: 0 to inf" in repr(result)
    assert "Support of income: -1.5 to 500" in repr(fit(support=(-1.5, 500)))
    assert "Support" not in repr(fit(model="blm"))


@pytest.mark.parametrize("name", ["mg/L", "theta", "row"])
def test_any_name_can_be_exported(name, tmp_path):
    frame = FRAME.rename(columns={"income": name, "age": "km/h"}).replace("clerk", "n/a")
    exported = fit(f"`{name}` ~ `km/h` + I(1 / `years of école`) + job", frame).to_arviz()
    (observed,) = exported.observed_data.data_vars.values()
    np.testing.assert_array_equal(observed, FRAME["income"])
    assert "theta[km/h]" in az.summary(exported).index
    exported.to_netcdf(tmp_path / "fit.nc")
    (stored,) = az.from_netcdf(tmp_path / "fit.nc").observed_data.data_vars.values()
    np.testing.assert_array_equal(stored, FRAME["income"])


@pytest.mark.parametrize("model", ["sblm", "sbqr", "sbgp", "sblm_ssvs", "blm_box_cox"])
def test_a_summary_compiles_nothing(model, caplog):
    stored = sj.load(ROOT / "tests" / "fixtures" / "fits-v1" / f"{model}.sebr")
    jax.clear_caches()
    with jax.log_compiles(), caplog.at_level(logging.WARNING):
        assert "Rows used: 60" in repr(stored)
    assert "Compiling" not in caplog.text


def test_the_plot_of_g_does_not_depend_on_how_far_the_dates_are_from_1970():
    limits = []
    for start in ("1970", "2024"):
        dated = FRAME.assign(age=pd.Timestamp(start) + pd.to_timedelta(FRAME["age"], unit="D"))
        ax = fit(FORMULA.replace("scale(age)", "age"), dated).plot("transformation")
        limits.append(ax.dataLim.intervaly)
        plt.close(ax.figure)
    np.testing.assert_allclose(*limits, rtol=1e-6)


def test_names_in_backticks_may_be_parts_of_each_other_and_of_a_function():
    x = np.random.default_rng(0).normal(size=(4, 40))
    frame = pd.DataFrame(dict(zip(["e", "x-1", "x+1", "y"], x, strict=True)))
    found = design("y ~ I(`x-1` - 2 * `x+1`) + np.exp(`e`)", frame)
    np.testing.assert_allclose(np.asarray(found), np.c_[x[1] - 2 * x[2], np.exp(x[0])])
