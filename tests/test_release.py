"""What the releases promised: names, arguments, the draws of a seed, and what saved fits give."""

from collections.abc import Mapping

import jax
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import sebr_jax as sj
from tests.fixtures.pins import cases, interface, stored
from tests.fixtures.pins.cases import CASES, DRAWS, ROWS, X_NEW, X, y
from tests.fixtures.pins.renew import read
from tests.interop.frames import people
from tests.study.trials import SETTINGS, normal_mean

MEMBERS = read("interface")
NAMES = MEMBERS.pop("sebr_jax")
PINNED_DRAWS = read("draws")
PINNED_REFINED = read("refined")
PINNED_FILES = read("fits-v1")
PINNED_FILES_2 = read("fits-v2")
PINNED_FILES_3 = read("fits-v3")
PINNED_FILES_4 = read("fits-v4")

ROUNDING = 1e-6
SEARCH = 1e-4
"""For fits whose kernel comes from an optimizer, which may stop a step sooner or later."""
SINGLE = 1e-4
"""For fits in float32."""
QUADRATURE = 1e-3
"""For a predictive mean, which another grid of nodes would give as well."""

QUICK_SAMPLERS = (
    "sblm",
    "sblm, weights",
    "sblm, float32",
    "sblm, refined",
    "sbqr",
    "sbam",
    "baselines.blm",
)
QUICK_FILES = ("sblm", "sbqr", "blm_box_cox")


def is_costly(name):
    is_sampler = name.startswith(("sb", "baselines.b")) and "baselines.box_cox" not in name
    return (is_sampler or "," in name) and name not in QUICK_SAMPLERS


def compiles(file):
    return "sbgp" in file or "bgp" in file or file in stored.ADJUSTED


def slow_if(costly, names):
    return [pytest.param(name, marks=pytest.mark.slow) if costly(name) else name for name in names]


def passes_all(arguments, released):
    return {name for name, kind, *_ in released if not kind.startswith("VAR_")} <= set(arguments)


def call(function, **arguments):
    assert passes_all(arguments, NAMES[function])
    return cases.find(function)(**arguments)


def assert_pinned(values, pins, tolerance):
    for label, pin in pins.items():
        value, expected = values[label], np.array(pin)
        assert value.shape == expected.shape, label
        if expected.dtype.kind != "f":
            np.testing.assert_array_equal(value, expected, err_msg=label)
            continue
        allowed = QUADRATURE if label in ("mean", "predict.mean") else tolerance
        np.testing.assert_allclose(value, expected, rtol=allowed, atol=allowed, err_msg=label)


@pytest.mark.parametrize("name", NAMES)
def test_a_released_name_accepts_its_arguments(name):
    present = interface.public_names()[name]
    assert interface.broken_promises(NAMES[name] or [], present or []) == []


@pytest.mark.parametrize(
    ("present", "problems"),
    [
        (lambda a, b=1, c=2, new=None, *, other=0: None, []),
        (lambda a=0, b=1, *, c=2: None, []),
        (lambda a, *, c=2: None, ["b is gone"]),
        (lambda a, new=0, b=1, *, c=2: None, ["b has moved"]),
        (lambda a, *, b=1, c=2: None, ["b is passed in another way"]),
        (lambda a, b=1, *, c=3: None, ["c has another default"]),
        (lambda a, b=1, *, c=2, new: None, ["new is new and required"]),
    ],
)
def test_a_changed_signature_is_noticed(present, problems):
    released = interface.parameters(lambda a, b=1, *, c=2: None)
    assert interface.broken_promises(released, interface.parameters(present)) == problems


def tolerance_of(case):
    if "float32" in case:
        return SINGLE
    return SEARCH if "gp" in CASES[case].function else ROUNDING


@pytest.mark.parametrize("name", slow_if(is_costly, cases.PROMISED))
def test_a_seed_gives_the_promised_values(name):
    assert_pinned(cases.values_of(name), PINNED_DRAWS[name], tolerance_of(name))


@pytest.mark.parametrize("name", slow_if(is_costly, cases.REFINED))
def test_refined_draws_change_only_when_they_are_renewed(name):
    assert_pinned(cases.values_of(name), PINNED_REFINED[name], tolerance_of(name))


def test_no_pin_or_file_is_left_untested():
    assert set(PINNED_DRAWS) == set(cases.PROMISED)
    assert set(PINNED_REFINED) == set(cases.REFINED)
    for version, pins in ((2, PINNED_FILES_2), (3, PINNED_FILES_3), (4, PINNED_FILES_4)):
        assert set(pins) == {path.stem for path in stored.path_of("", version).parent.iterdir()}


@pytest.mark.parametrize("model", slow_if(lambda model: model not in QUICK_FILES, PINNED_FILES))
def test_a_version_1_file_gives_the_pinned_values(model):
    assert_pinned(stored.values_of_version_1(model), PINNED_FILES[model], ROUNDING)


@pytest.mark.parametrize("name", slow_if(compiles, PINNED_FILES_2))
def test_a_version_2_file_gives_the_pinned_values_and_saves_again(name, tmp_path):
    fit = sj.load(stored.path_of(name))
    sj.save(fit, tmp_path / "again")
    tolerance = SINGLE if "float32" in name else ROUNDING
    for each in (fit, sj.load(tmp_path / "again")):
        assert_pinned(stored.values_of(each, name), PINNED_FILES_2[name], tolerance)


@pytest.mark.parametrize("name", slow_if(compiles, PINNED_FILES_3))
def test_a_version_3_file_gives_the_pinned_values(name):
    values = stored.values_of(sj.load(stored.path_of(name, 3)), name)
    assert_pinned(values, PINNED_FILES_3[name], SINGLE if "float32" in name else ROUNDING)


@pytest.mark.slow
@pytest.mark.parametrize("name", PINNED_FILES_4)
def test_a_version_4_file_gives_the_pinned_values(name):
    values = stored.values_of(stored.load(name, 4), name)
    assert_pinned(values, PINNED_FILES_4[name], SINGLE if "float32" in name else ROUNDING)


@pytest.mark.filterwarnings("ignore::sebr_jax.FitWarning")
@pytest.mark.parametrize("function", slow_if(is_costly, MEMBERS))
def test_released_members_accept_their_arguments(function):
    with jax.enable_x64(True):
        present = interface.public_members(interface.owner(function))
    for name, released in MEMBERS[function].items():
        assert (present[name] is None) == (released is None), name
        assert interface.broken_promises(released or [], present[name] or []) == [], name


def test_the_classes_keep_their_roles():
    assert isinstance(interface.owner("sblm"), sj.Posterior)
    assert isinstance(interface.owner("fit"), sj.Result)
    assert isinstance(interface.owner("fit, by"), sj.GroupedResult)
    assert issubclass(sj.GroupedResult, Mapping)
    assert issubclass(sj.FitWarning, UserWarning)


PLOT_OPTIONS = {
    "coefficients": {"level": 0.8},
    "curve": {"X": X, "y": y, "column": 1, "levels": (0.8,), "credible": "median", "level": 0.8},
    "ecdf": {"X": X, "y": y, "num_curves": 3, "seed": 1},
    "pit": {"X": X, "y": y, "bins": 4, "seed": 1},
    "predictions": {"X": X, "y": y, "level": 0.8},
    "transformation": {"y": y, "level": 0.8},
}
EFFECT_OPTIONS = {
    "of": "median",
    "ratio": False,
    "by": None,
    "data": None,
    "level": 0.8,
    "robust": None,
}
RESULT_PLOT_OPTIONS = {
    "effects": ("sblm", EFFECT_OPTIONS),
    "groups": ("sbam", {"factor": "site", "level": 0.8}),
    "survival": (
        "sblm-right-censored",
        {"X": stored.FRAME, "y": None, "upper": None, "by": "arm", "level": 0.8},
    ),
    "terms": ("sbam-right-censored", {"level": 0.8}),
}
CALLED_BELOW = {
    "fit",
    "compare",
    "save",
    "load",
    "run_study",
    "load_study",
    "plots.check",
    "sklearn.SeBRRegressor",
}


def test_every_function_is_called_with_all_its_arguments():
    pinned = {
        case.function for case in CASES.values() if passes_all(case.arguments, NAMES[case.function])
    }
    plots = {f"plots.{name}" for name in PLOT_OPTIONS | RESULT_PLOT_OPTIONS}
    assert pinned | plots | CALLED_BELOW == {name for name in NAMES if NAMES[name] is not None}


@pytest.mark.parametrize("function", interface.SEEDED_OWNERS)
def test_every_member_is_pinned_with_all_its_arguments(function):
    used = {name.split(".")[0]: arguments for name, arguments in CASES[function].members.items()}
    for name, released in MEMBERS[function].items():
        assert passes_all(used[name] or {}, released or []), name


@pytest.fixture
def ax():
    figure, axes = plt.subplots()
    yield axes
    plt.close(figure)


@pytest.mark.parametrize("name", PLOT_OPTIONS)
def test_a_plot_draws_on_the_given_axes(name, ax, x64):
    assert call(f"plots.{name}", fit=cases.result_of("sblm"), ax=ax, **PLOT_OPTIONS[name]) is ax
    assert ax.has_data()


@pytest.mark.parametrize("name", RESULT_PLOT_OPTIONS)
def test_a_plot_of_a_result_draws_on_the_given_axes(name, ax):
    file, options = RESULT_PLOT_OPTIONS[name]
    drawn = call(f"plots.{name}", fit=sj.load(stored.path_of(file)), ax=ax, **options)
    assert list(np.ravel(drawn)) == [ax]
    assert ax.has_data()


def test_the_check_page_is_a_new_figure():
    result = sj.load(stored.path_of("sblm"))
    figure = call("plots.check", fit=result, X=stored.FRAME, y=None, columns=["a"], seed=1)
    assert [axes.has_data() for axes in figure.axes] == [True] * 5
    plt.close(figure)


def test_results_are_compared():
    results = {name: sj.load(stored.path_of(name)) for name in ("sblm-paper", "blm")}
    table = call("compare", results=results, folds=2, groups=None, level=0.8, seed=0)
    pinned_crps = PINNED_FILES_2["sblm-paper"]["cross_validate"][1][0]
    assert set(table.index) == set(results)
    assert table.loc["sblm-paper", "crps"] == pytest.approx(pinned_crps, ROUNDING)


def test_a_fit_is_saved_and_loaded(tmp_path):
    call("save", fit=cases.result_of("sblm"), path=tmp_path / "fit")
    loaded = call("load", path=tmp_path / "fit")
    np.testing.assert_array_equal(loaded.theta, cases.result_of("sblm").theta)


def test_a_study_is_run_and_loaded(tmp_path):
    rows = call(
        "run_study",
        trial=normal_mean,
        settings=SETTINGS,
        seed=3,
        num_replicates=2,
        batch_size=2,
        out=tmp_path,
        executor=None,
        vectorize=True,
        progress=False,
    )
    assert rows["ok"].tolist() == [True] * 4
    np.testing.assert_array_equal(call("load_study", path=tmp_path)["mean"], rows["mean"])


def use_every_member(function, instance, arguments, **others):
    """The value of each released attribute, and of each method at the given arguments.

    `others` holds another instance for each member that needs one.
    """
    values = {}
    for name, released in MEMBERS[function].items():
        assert passes_all(arguments.get(name, {}), released or []), name
        values[name] = cases.use(others.get(name, instance), name, arguments.get(name))
    return values


def test_every_member_of_a_result(tmp_path, ax):
    result = call("fit", **interface.FIT_ARGUMENTS)
    new = {"frame": people(ROWS)[:3]}
    arguments = {
        "summary": {"level": 0.8},
        "predict": new | {"level": 0.8},
        "quantile": new | {"q": [0.1, 0.5, 0.9], "per_draw": False},
        "sample": new | {"seed": 1},
        "cdf": new | {"per_draw": False},
        "log_prob": new | {"per_draw": False},
        "probabilities": {"frame": stored.NEW},
        "effect": EFFECT_OPTIONS | {"column": "age", "values": None},
        "effects": EFFECT_OPTIONS,
        "cross_validate": {"folds": 2, "groups": None, "level": 0.8, "seed": 1},
        "group_effects": {"factor": "site", "level": 0.95},
        "g": {"t": [4.0, 5.0, 6.0]},
        "g_inv": {"z": result.g([4.0, 5.0, 6.0])},
        "plot": {"kind": "coefficients", "ax": ax},
        "to_arviz": {"seed": 1},
        "save": {"path": tmp_path / "fit"},
    }
    graded, additive = (sj.load(stored.path_of(name)) for name in ("sblm-levels", "sbam"))
    got = use_every_member("fit", result, arguments, probabilities=graded, group_effects=additive)

    assert (got["formula"], got["model"]) == ("income ~ age + job", "sblm")
    assert (got["num_rows"], got["num_dropped"]) == (ROWS, 0)
    assert got["coefficient_names"] == ["age", "job[T.clerk]", "job[T.smith]"]
    assert got["posteriors"] == (got["posterior"],)
    assert {"mean", "sd", "hpd_lower", "hpd_upper", "prob_positive"} <= set(got["summary"])
    np.testing.assert_allclose(got["summary"]["mean"], got["theta"].mean(axis=0))
    np.testing.assert_allclose(got["predict"][["lower", "median", "upper"]], got["quantile"], 1e-6)
    assert got["sample"].shape == (DRAWS, 3)
    np.testing.assert_array_equal(got["cdf"] > 0.5, new["frame"]["income"] > got["quantile"][0.5])
    assert np.isfinite(got["log_prob"]).all()
    np.testing.assert_allclose(got["g_inv"], np.tile([4.0, 5.0, 6.0], (DRAWS, 1)), 1e-6)
    assert got["plot"] is ax
    np.testing.assert_array_equal(got["to_arviz"].posterior["theta"][0], got["theta"])
    np.testing.assert_array_equal(sj.load(tmp_path / "fit").theta, got["theta"])
    assert list(got["probabilities"]) == ["low", "mid", "high"]
    np.testing.assert_allclose(got["effects"].loc["age"], got["effect"])
    assert len(got["cross_validate"].rows) == ROWS
    assert len(got["group_effects"]) == stored.FRAME["site"].nunique()


def test_every_member_of_a_grouped_result(tmp_path):
    result, new = sj.load(stored.path_of("sblm-by")), {"frame": stored.NEW}
    arguments = {
        "summary": {"level": 0.8},
        "predict": new | {"level": 0.8},
        "probabilities": new,
        "quantile": new | {"q": [0.1, 0.5, 0.9]},
        "sample": new | {"seed": 1},
        "cdf": new,
        "log_prob": new,
        "save": {"path": tmp_path / "fit"},
    }
    binary = sj.fit("passed ~ b", stored.FRAME, by="arm", num_draws=DRAWS)
    got = use_every_member("fit, by", result, arguments, probabilities=binary)

    assert got["failures"].empty
    assert isinstance(got["warnings"], pd.Series)
    np.testing.assert_allclose(got["summary"].loc["old", "mean"], result["old"].theta.mean(axis=0))
    np.testing.assert_allclose(got["predict"][["lower", "median", "upper"]], got["quantile"], 1e-6)
    np.testing.assert_allclose(got["probabilities"].sum(axis=1), 1)
    np.testing.assert_array_equal(sj.load(tmp_path / "fit").cdf(stored.NEW), got["cdf"])


def test_every_member_of_the_regressor():
    regressor = call("sklearn.SeBRRegressor", **interface.REGRESSOR_ARGUMENTS).fit(X, y)
    arguments = {
        "fit": {"X": X, "y": y, "sample_weight": None},
        "predict": {"X": X_NEW},
        "predict_interval": {"X": X_NEW, "level": 0.6},
        "predict_quantiles": {"X": X_NEW, "quantiles": [0.1, 0.8]},
        "sample_y": {"X": X_NEW, "n_samples": 2, "random_state": 1},
    }
    got = use_every_member("sklearn.SeBRRegressor", regressor, arguments)

    pins = PINNED_DRAWS["sblm"]
    assert got["fit"] is regressor
    np.testing.assert_allclose(got["coef_"], np.mean(pins["theta"], axis=0), atol=ROUNDING)
    np.testing.assert_allclose(got["predict"], pins["mean"], QUADRATURE)
    np.testing.assert_allclose(got["predict_quantiles"].T, pins["quantile"], ROUNDING)
    np.testing.assert_allclose(got["predict_interval"][:, 1], pins["quantile"][1], ROUNDING)
    assert got["sample_y"].shape == (3, 2)
    assert got["columns_"].tolist() == [0, 1, 2]
