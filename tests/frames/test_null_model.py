"""The model with no covariate, against the empirical distribution."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import sebr_jax as sj
from tests.support import regression

X, Y = regression(n=200)
FRAME = pd.DataFrame({"x": X[:, 0], "y": Y})


@pytest.fixture(scope="module")
def null():
    return sj.fit("y ~ 1", FRAME, num_draws=400)


@pytest.mark.parametrize(
    "options", [{}, {"method": "paper"}, {"model": "sblm_hs"}, {"model": "sbam"}]
)
def test_it_predicts_the_empirical_distribution(options):
    result = sj.fit("y ~ 1", FRAME, num_draws=400, **options)
    # Smoothing moves the curve by less than the standard error of the median's level.
    np.testing.assert_allclose(result.cdf(FRAME), FRAME.y.rank(pct=True), atol=0.5 / 200**0.5)
    assert result.theta.shape == (400, 0) and result.summary().empty


def test_it_is_summarized_saved_and_exported(null, tmp_path):
    null.save(tmp_path / "fit")
    loaded = sj.load(tmp_path / "fit")
    assert repr(loaded) == repr(null) and "no linear coefficients" in repr(null)
    predicted = loaded.predict(FRAME[["x"]][5:8])
    assert predicted.index.tolist() == [5, 6, 7]
    np.testing.assert_allclose(predicted["median"], np.median(Y), rtol=0.1)
    np.testing.assert_allclose(null.predict({}), predicted[:1])
    assert list(null.to_arviz().posterior.data_vars) == ["g"] and null.effects().empty


def test_it_is_compared_by_the_gain_of_a_normal_regression(null):
    table = sj.compare({"null": null, "x": sj.fit("y ~ x", FRAME, num_draws=400)}, folds=4)
    gain = -np.log(1 - np.corrcoef(X[:, 0], np.log(Y))[0, 1] ** 2) / 2
    assert abs(table.log_score_diff["null"] + gain) < 2 * table.log_score_se["null"]


def test_a_yes_or_no_response_has_its_share():
    chance = sj.fit("I(y > 2) ~ 1", FRAME).probabilities({})[True]
    np.testing.assert_allclose(chance, (Y > 2).mean(), atol=0.01)


def test_it_may_have_a_spread():
    rng, wide = np.random.default_rng(0), np.arange(400) % 2
    frame = {"wide": wide, "y": rng.normal(size=400) * np.exp(wide)}
    spread = sj.fit("y ~ 1", frame, spread="wide", num_draws=200).summary().blocks["Spread"]
    assert abs(spread.loc["wide", "mean"] - 1) < 3 * spread.loc["wide", "sd"]


def test_plots_draw_it_or_say_what_it_lacks(null):
    for kind in ("transformation", "predictions", "ecdf", "pit", "survival"):
        assert np.isfinite(null.plot(kind).lines[0].get_xydata()).all()
    assert len(null.plot("check").axes) == 4
    lacks = {"coefficients": "no linear", "effects": "no covariate", "curve": "numeric column"}
    for kind, message in lacks.items():
        with pytest.raises(ValueError, match=message):
            null.plot(kind)
    plt.close("all")
