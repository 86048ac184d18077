"""What the releases promised: names, arguments, the draws of a seed, and what saved fits give."""

from collections.abc import Mapping

import jax
import matplotlib.pyplot as plt
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from numpyro import handlers
from numpyro.infer import Predictive

import sebr_jax as sj
from tests.fixtures.pins import cases, interface, stored
from tests.fixtures.pins.cases import CASES, DRAWS, ROWS, X_NEW, Y_NEW, X, y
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
    return (is_sampler or "," in name or name.startswith("screen")) and name not in QUICK_SAMPLERS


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
    assert issubclass(sj.StratifiedPosterior, sj.Posterior)
    assert issubclass(sj.GroupedResult, Mapping)
    assert issubclass(sj.FitWarning, UserWarning)


PLOT_OPTIONS = {
    "coefficients": {"level": 0.8},
    "curve": {
        "X": X,
        "y": y,
        "column": 1,
        "levels": (0.8,),
        "credible": "median",
        "level": 0.8,
        "by": 0,
        "centiles": (10, 50, 90),
    },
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
SURVIVAL_OPTIONS = {
    "X": stored.FRAME,
    "y": None,
    "upper": None,
    "by": "arm",
    "level": 0.8,
    "adjusted": False,
    "robust": None,
    "entry": 0.6,
    "at_risk": False,
}
RESULT_PLOT_OPTIONS = {
    "effects": ("sblm", EFFECT_OPTIONS),
    "groups": ("sbam", {"factor": "site", "level": 0.8}),
    "ratio": (
        "sblm",
        {"column": "a", "reference": 0.5, "by": "job", "level": 0.8, "robust": False},
    ),
    "slopes": ("sblm", {"terms": "a", "level": 0.8}),
    "survival": ("sblm-right-censored", SURVIVAL_OPTIONS),
    "terms": ("sbam-right-censored", {"level": 0.8}),
}
CALLED_BELOW = {
    "fit",
    "compare",
    "save",
    "load",
    "run_study",
    "load_study",
    "summarize_study",
    "from_numpyro",
    "numpyro_model",
    "screen",
    "screen_frame",
    "plots.check",
    "plots.study",
    "plots.volcano",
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


POSTERIORS = [name for name in interface.SEEDED_OWNERS if "effect" in MEMBERS[name]]
ENTRY_NEW = 0.8 * Y_NEW


def with_entry(members):
    """The arguments of those members that take an entry, with one for each new row."""
    taking = {name: each for name, each in members.items() if "entry" in (each or ())}
    return {name: each | {"entry": ENTRY_NEW} for name, each in taking.items()}


@pytest.mark.parametrize("function", slow_if(is_costly, POSTERIORS))
def test_predictions_are_conditioned_on_an_entry(function, x64):
    fit, members = cases.result_of(function), with_entry(CASES[function].members)
    members["cdf"] |= {"per_draw": True}
    got = {name: cases.use(fit, name, arguments) for name, arguments in members.items()}

    new = members["cdf"]["X_new"]
    before, until = (fit.cdf(new, each, per_draw=True) for each in (ENTRY_NEW, Y_NEW))
    np.testing.assert_allclose(got["cdf"], (until - before) / (1 - before), atol=ROUNDING)
    for name in ("predict", "quantile", "interval", "mean"):
        assert (got[name] >= ENTRY_NEW).all(), name
    assert (got["log_prob"] > fit.log_prob(new, Y_NEW)).all()


def assert_is_the_ratio_of_medians(effect, medians):
    """The effect is that of `cases.EFFECT`, and `medians(value)` is by draw and row."""
    arms = [
        np.average(medians(value), axis=-1, weights=cases.EFFECT["weights"]).ravel()
        for value in cases.EFFECT["values"]
    ]
    np.testing.assert_allclose(effect.arms, arms, SINGLE)
    np.testing.assert_allclose(effect.draws, arms[1] / arms[0], SINGLE)
    assert effect.lower < effect.estimate < effect.upper
    assert not effect.corrected


def at(value, new):
    """The rows, with this value in their first column."""
    return np.column_stack([np.full(len(new), value), np.reshape(new, (len(new), -1))[:, 1:]])


@pytest.mark.parametrize("function", slow_if(is_costly, POSTERIORS))
def test_an_effect_compares_the_predictions_at_two_values(function, x64):
    fit, arguments = cases.result_of(function), CASES[function].members["effect"]
    assert_is_the_ratio_of_medians(
        fit.effect(**arguments),
        lambda value: fit.quantile(at(value, arguments["X"]), [0.5], per_draw=True),
    )


def test_an_effect_is_corrected_under_a_survey_with_clusters(x64):
    design = {"sampling_weights": stored.FRAME["people"], "cluster": np.arange(ROWS) // 2}
    with cases.ignoring_fit_warnings():
        fit = sj.sblm(**cases.LINEAR, **design)
        effect = fit.effect(X, y, 0, of=("above", 1.0), robust=True, **design)
    assert effect.corrected
    assert 0 < effect.lower < effect.estimate < effect.upper < 1


def test_the_pit_is_conditioned_on_an_entry(x64):
    fit, untied = cases.result_of("sblm"), Y_NEW + 0.01
    got = call("scores.pit", key=3, fit=fit, X=X_NEW, y=untied, upper=None, entry=ENTRY_NEW)
    np.testing.assert_allclose(got, fit.cdf(X_NEW, untied, entry=ENTRY_NEW), ROUNDING)


@pytest.mark.slow
def test_a_transformation_is_drawn_from_censored_and_weighted_rows(x64):
    changes = {"method": "refined", "upper": cases.UPPER, "weights": cases.COUNTS}
    arguments = CASES["sample_transformation, every argument"].arguments | changes
    z, absent = call("sample_transformation", **arguments).z, cases.COUNTS == 0
    np.testing.assert_allclose(z[:, absent], np.tile(cases.LOC[absent], (DRAWS, 1)), atol=SINGLE)
    seen = ~absent & np.isfinite(cases.UPPER)
    censored = ~absent & ~seen
    assert (z[:, censored, None] > z[:, None, seen])[:, y[censored, None] > y[seen]].all()


@pytest.mark.filterwarnings("ignore::sebr_jax.FitWarning")
def test_an_additive_model_takes_a_noise_and_a_prior(x64):
    changes = {"spread": (), "noise": "logistic", "prior": {0: dist.Normal(-0.5, 0.01)}}
    fit = sj.sbam(**CASES["sbam"].arguments | changes)
    np.testing.assert_allclose(fit.theta, -0.5, atol=0.05)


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


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::sebr_jax.FitWarning")
def test_survival_curves_are_adjusted(ax):
    options = {"X": None, "by": "a", "adjusted": True, "robust": False, "entry": None}
    result = sj.load(stored.path_of("sblm-right-censored"))
    assert call("plots.survival", fit=result, ax=ax, **SURVIVAL_OPTIONS | options) is ax
    assert ax.has_data()


@pytest.mark.slow
def test_a_volcano_names_the_best_responses(ax, x64):
    assert call("plots.volcano", screen=interface.owner("screen"), fdr=0.2, labels=1, ax=ax) is ax
    assert len(ax.texts) == 1


def test_the_check_page_is_a_new_figure():
    result = sj.load(stored.path_of("sblm"))
    figure = call("plots.check", fit=result, X=stored.FRAME, y=None, columns=["a"], seed=1)
    assert [axes.has_data() for axes in figure.axes] == [True] * 5
    plt.close(figure)


def test_results_are_compared():
    results = {name: sj.load(stored.path_of(name)) for name in ("sblm-paper", "blm")}
    table = call("compare", results=results, folds=2, groups=None, level=0.8, seed=0, n_jobs=1)
    pinned_crps = PINNED_FILES_2["sblm-paper"]["cross_validate"][1][0]
    assert set(table.index) == set(results)
    assert table.loc["sblm-paper", "crps"] == pytest.approx(pinned_crps, ROUNDING)


def test_a_fit_is_saved_and_loaded(tmp_path):
    call("save", fit=cases.result_of("sblm"), path=tmp_path / "fit")
    loaded = call("load", path=tmp_path / "fit", model=None)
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
        share_keys=["label"],
        traced=False,
        vectorize=True,
        n_jobs=1,
        progress=False,
    )
    assert rows["ok"].tolist() == [True] * 4
    np.testing.assert_array_equal(call("load_study", path=tmp_path)["mean"], rows["mean"])


def shifted_normal(key, shift):
    estimate = shift + jax.random.normal(key)
    ends = {"low": estimate - 1, "high": estimate + 1}
    return ends | {"estimate": estimate, "se": 1.0, "p": jax.scipy.stats.norm.sf(estimate)}


def test_a_study_is_summarized_and_plotted(ax):
    settings = [{"shift": 0.0}, {"shift": 20.0}]
    rows = sj.run_study(
        shifted_normal, settings, 3, 8, share_keys=True, traced=["shift"], progress=False
    )
    results = {"estimate": "estimate", "sd": "se", "lower": "low", "upper": "high", "p_value": "p"}
    table = call(
        "summarize_study",
        rows=rows,
        **results,
        truth="shift",
        level=0.8,
        null=0.5,
        versus=settings[0],
    )

    # Under shared keys, a shift changes nothing but the power.
    np.testing.assert_allclose(table.loc[20.0, ["bias", "coverage", "width"]], 0, atol=SINGLE)
    assert table.loc[20.0, "power"] == pytest.approx(np.mean(rows["p"][:8] >= 0.2))
    assert call("plots.study", summary=table, measures="power", x="shift", ax=ax) is ax
    assert ax.has_data()


def use_every_member(function, instance, arguments, **others):
    """The value of each released attribute, and of each method at the given arguments.

    `others` holds another instance for each member that needs one.
    """
    values = {}
    for name, released in MEMBERS[function].items():
        assert passes_all(arguments.get(name) or {}, released or []), name
        values[name] = cases.use(others.get(name, instance), name, arguments.get(name))
    return values


def test_every_member_of_a_result(tmp_path, ax):
    result = call("fit", **interface.FIT_ARGUMENTS)
    new = {"frame": people(ROWS)[:3]}
    entered = new | {"entry": new["frame"]["income"].to_numpy() * 0.9}
    arguments = {
        "summary": {"level": 0.8},
        "predict": entered | {"level": 0.8},
        "quantile": entered | {"q": [0.1, 0.5, 0.9], "per_draw": False},
        "sample": entered | {"seed": 1},
        "cdf": entered | {"per_draw": False},
        "log_prob": new | {"per_draw": False},
        "probabilities": {"frame": stored.NEW, "per_draw": False},
        "effect": EFFECT_OPTIONS
        | {"column": "age", "values": None, "arms": False, "per_draw": False},
        "proportionality": {},
        "effects": EFFECT_OPTIONS,
        "cross_validate": {"folds": 2, "groups": None, "level": 0.8, "seed": 1, "n_jobs": 1},
        "group_effects": {"factor": "site", "level": 0.95},
        "g": {"t": [4.0, 5.0, 6.0], "stratum": None},
        "g_inv": {"z": result.g([4.0, 5.0, 6.0]), "stratum": None},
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
    assert (got["sample"] > entered["entry"]).all()
    assert list(got["proportionality"].index) == ["age", "job"]
    chances = graded.probabilities(stored.NEW, per_draw=True)
    np.testing.assert_allclose(chances.mean(axis=0).T, got["probabilities"], SINGLE)
    draws = result.effect(**arguments["effect"] | {"arms": True, "per_draw": True}).to_numpy()
    np.testing.assert_allclose(draws[:, 1] - draws[:, 0], draws[:, 2], SINGLE)


def test_a_result_has_a_transformation_for_each_stratum():
    result = stored.load("sblm-strata-entry", 4)
    z = result.g(t=Y_NEW, stratum="new")
    np.testing.assert_allclose(z, PINNED_FILES_4["sblm-strata-entry"]["g"], ROUNDING)
    np.testing.assert_allclose(result.g_inv(z=z[:, 1:2], stratum="new"), Y_NEW[1], ROUNDING)


def test_every_member_of_a_grouped_result(tmp_path):
    result, new = sj.load(stored.path_of("sblm-by")), {"frame": stored.NEW}
    entered = new | {"entry": 0.6}
    arguments = {
        "summary": {"level": 0.8},
        "predict": entered | {"level": 0.8},
        "probabilities": new,
        "quantile": entered | {"q": [0.1, 0.5, 0.9]},
        "sample": new | {"seed": 1, "entry": None},
        "cdf": entered,
        "log_prob": new,
        "save": {"path": tmp_path / "fit"},
    }
    binary = sj.fit("passed ~ b", stored.FRAME, by="arm", num_draws=DRAWS, n_jobs=1)
    got = use_every_member("fit, by", result, arguments, probabilities=binary)

    assert (result.sample(**entered) > 0.6).all()
    assert got["failures"].empty
    assert isinstance(got["warnings"], pd.Series)
    np.testing.assert_allclose(got["summary"].loc["old", "mean"], result["old"].theta.mean(axis=0))
    np.testing.assert_allclose(got["predict"][["lower", "median", "upper"]], got["quantile"], 1e-6)
    np.testing.assert_allclose(got["probabilities"].sum(axis=1), 1)
    np.testing.assert_array_equal(sj.load(tmp_path / "fit").cdf(**entered), got["cdf"])
    assert (got["predict"]["lower"] > entered["entry"]).all()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::sebr_jax.FitWarning")
def test_every_member_of_a_stratified_fit(x64):
    fit, new = interface.owner("sblm, strata"), (X_NEW, [1, 1, 1])
    arguments = cases.all_members(new) | {"stratum": {"label": 1}}
    arguments |= with_entry(arguments)
    one = fit.stratum(1)
    got = use_every_member("sblm, strata", fit, arguments, g=one, g_inv=one)

    assert got["strata"] == (0, 1)
    np.testing.assert_allclose(got["theta"][:, 2], 0.5, atol=0.05)
    np.testing.assert_allclose(got["cdf"], got["stratum"].cdf(X_NEW, Y_NEW, entry=ENTRY_NEW))
    assert_is_the_ratio_of_medians(
        got["effect"], lambda value: one.quantile(at(value, X_NEW), [0.5], per_draw=True)
    )


USER_DATA = {
    "model": stored.user_model,
    "X": X,
    "y": y,
    "upper": cases.UPPER,
    "weights": cases.COUNTS,
}


def test_a_numpyro_model_gains_the_likelihood_of_the_ranks():
    model = handlers.seed(call("numpyro_model", **USER_DATA), 0)
    assert {"slopes", "g_cells"} <= set(
        jax.eval_shape(lambda: dict.fromkeys(handlers.trace(model).get_trace()))
    )


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::sebr_jax.FitWarning")
def test_every_member_of_a_numpyro_fit(tmp_path):
    options = (
        USER_DATA
        | cases.SEEDED
        | {
            "num_warmup": 20,
            "num_chains": 2,
            "target_accept_prob": 0.9,
            "dense_mass": True,
            "support": (0.0, np.inf),
            "y_type": "continuous",
            "progress": False,
        }
    )
    sj.save(call("from_numpyro", **options, samples=None), tmp_path / "fit")
    fit = call("load", path=tmp_path / "fit", model=stored.user_model)
    arguments = cases.all_members(X_NEW)
    got = use_every_member("from_numpyro", fit, arguments | with_entry(arguments))

    assert (got["num_draws"], got["num_chains"]) == (DRAWS, 2)
    np.testing.assert_array_equal(got["samples"]["slopes"], got["theta"])
    assert (got["predict"] >= ENTRY_NEW).all()
    assert_is_the_ratio_of_medians(
        got["effect"], lambda value: fit.quantile(at(value, X_NEW), [0.5], per_draw=True)
    )


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::sebr_jax.FitWarning")
def test_a_numpyro_fit_keeps_the_given_samples():
    samples = Predictive(sj.numpyro_model(**USER_DATA), num_samples=DRAWS)(jax.random.key(0))
    fit = sj.from_numpyro(0, **USER_DATA, samples=samples)
    np.testing.assert_array_equal(fit.theta, samples["slopes"])


@pytest.mark.slow
def test_every_member_of_a_screen(x64):
    found = call("screen", **interface.SCREEN_ARGUMENTS)
    got = use_every_member("screen", found, {})

    assert got["failure"].tolist() == ["", "", "", "separated", "constant"]
    assert got["ok"].tolist() == [True, True, True, False, False]
    assert np.isfinite(got["estimate"]).tolist() == [True] * 4 + [False]
    # The second response reverses the first, and the logistic law is symmetric.
    assert got["lower"][0] > 0
    np.testing.assert_allclose(got["lower"][0], -got["upper"][1], SEARCH)
    np.testing.assert_allclose(np.exp(got["log_p_value"]), got["p_value"], SINGLE)


@pytest.mark.filterwarnings("ignore::sebr_jax.FitWarning")
@pytest.mark.slow
def test_every_member_of_a_screen_of_a_frame(ax, x64):
    result = call("screen_frame", **interface.SCREEN_FRAME_ARGUMENTS)
    arguments = {"fit": {"response": 0, "num_draws": DRAWS}, "plot": {"ax": ax}}
    got = use_every_member("screen_frame", result, arguments)

    assert (got["formula"], got["tested"]) == ("~ a + b + strata(arm)", ["a"])
    of_arrays = interface.owner("screen").estimate
    np.testing.assert_allclose(got["table"]["estimate"].sort_index(), of_arrays, SEARCH)
    assert got["fit"].coefficient_names == ["a", "b"]
    assert got["plot"] is ax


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
