"""What release 0.1.0 promised: its names, its arguments, and the numbers that a seed gives."""

import jax
import matplotlib.pyplot as plt
import numpy as np
import pytest

import sebr_jax as sj
from tests.fixtures.pins import cases, interface
from tests.fixtures.pins.cases import CASES, DRAWS, ROWS, X_NEW, X, y
from tests.fixtures.pins.renew import read
from tests.interop.frames import people
from tests.study.trials import SETTINGS, normal_mean

MEMBERS = read("interface")
NAMES = MEMBERS.pop("sebr_jax")
PINNED_DRAWS = read("draws")
PINNED_FILES = read("fits-v1")

ROUNDING = 1e-6
SEARCH = 1e-4
"""For fits whose kernel comes from an optimizer, which may stop a step sooner or later."""
QUADRATURE = 1e-3
"""For a predictive mean, which another grid of nodes would give as well."""

QUICK_SAMPLERS = ("sblm", "sbqr", "baselines.blm")
QUICK_FILES = ("sblm", "sbqr", "blm_box_cox")


def is_costly(name):
    is_sampler = name.startswith(("sb", "baselines.b")) and "baselines.box_cox" not in name
    return (is_sampler or "," in name) and name not in QUICK_SAMPLERS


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


@pytest.mark.parametrize("name", slow_if(is_costly, CASES))
def test_a_seed_gives_the_pinned_values(name):
    tolerance = SEARCH if "gp" in CASES[name].function else ROUNDING
    assert_pinned(cases.values_of(name), PINNED_DRAWS[name], tolerance)


@pytest.mark.parametrize("model", slow_if(lambda model: model not in QUICK_FILES, PINNED_FILES))
def test_a_version_1_file_gives_the_pinned_values(model):
    assert_pinned(cases.values_of_stored(model), PINNED_FILES[model], ROUNDING)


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
    assert issubclass(sj.FitWarning, UserWarning)


PLOT_OPTIONS = {
    "coefficients": {"level": 0.8},
    "curve": {"X": X, "y": y, "column": 1, "levels": (0.8,)},
    "ecdf": {"X": X, "y": y, "num_curves": 3, "seed": 1},
    "pit": {"X": X, "y": y, "bins": 4, "seed": 1},
    "predictions": {"X": X, "y": y, "level": 0.8},
    "transformation": {"y": y, "level": 0.8},
}
CALLED_BELOW = {"fit", "save", "load", "run_study", "load_study", "sklearn.SeBRRegressor"}


def test_every_function_is_called_with_all_its_arguments():
    pinned = {
        case.function for case in CASES.values() if passes_all(case.arguments, NAMES[case.function])
    }
    plots = {f"plots.{name}" for name in PLOT_OPTIONS}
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


def use_every_member(function, instance, arguments):
    """The value of each released attribute, and of each method at the given arguments."""
    values = {}
    for name, released in MEMBERS[function].items():
        assert passes_all(arguments.get(name, {}), released or []), name
        values[name] = cases.use(instance, name, arguments.get(name))
    return values


def test_every_member_of_a_result(tmp_path, ax):
    result = call("fit", **interface.FIT_ARGUMENTS)
    new = {"frame": people(ROWS)[:3]}
    arguments = {
        "summary": {"level": 0.8},
        "predict": new | {"level": 0.8},
        "quantile": new | {"q": [0.1, 0.5, 0.9]},
        "sample": new | {"seed": 1},
        "cdf": new,
        "log_prob": new,
        "g": {"t": [4.0, 5.0, 6.0]},
        "g_inv": {"z": result.g([4.0, 5.0, 6.0])},
        "plot": {"kind": "coefficients", "ax": ax},
        "to_arviz": {"seed": 1},
        "save": {"path": tmp_path / "fit"},
    }
    got = use_every_member("fit", result, arguments)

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


def test_every_member_of_the_regressor():
    regressor = call("sklearn.SeBRRegressor", **interface.REGRESSOR_ARGUMENTS).fit(X, y)
    arguments = {
        "fit": {"X": X, "y": y},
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
