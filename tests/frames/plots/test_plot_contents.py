"""What the plots of effects and checks draw, and the axes that a skewed y gets."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import sebr_jax as sj

NUM_ROWS = 500
RNG = np.random.default_rng(2)
FRAME = pd.DataFrame({"x": RNG.normal(size=NUM_ROWS), "ward": RNG.choice(["a", "b"], NUM_ROWS)})
NOISE = RNG.normal(size=NUM_ROWS)


def fit(y):
    return sj.fit("y ~ x + ward", FRAME.assign(y=y), num_draws=100)


@pytest.fixture(scope="module")
def zero_heavy():
    return fit(np.maximum(np.expm1(FRAME.x + NOISE), 0))


@pytest.fixture(autouse=True)
def _close():
    yield
    plt.close("all")


def line(ax, label):
    return next(each for each in ax.lines if each.get_label().startswith(label)).get_ydata()


def residual_lines(result, name):
    ax = next(each for each in result.plot("check").axes if each.get_xlabel() == name)
    return line(ax, "mean"), line(ax, "mean") - line(ax, "± sd")


def test_the_check_page_shows_a_bend_and_a_funnel_only_where_they_are(zero_heavy):
    error = 3.5 / np.sqrt(NUM_ROWS / 10)
    mean, sd = residual_lines(zero_heavy, "x")
    assert np.abs(mean).max() < error
    assert np.abs(sd - 1).max() < error / np.sqrt(2)
    mean, _ = residual_lines(fit(FRAME.x + FRAME.x**2 / 2 + NOISE / 2), "x")
    assert min(mean[0], mean[-1]) > error
    _, sd = residual_lines(fit(FRAME.x + NOISE * np.where(FRAME.ward == "b", 3, 1)), "ward")
    assert sd[1] > 2 * sd[0]


def test_the_effects_plot_draws_the_table(zero_heavy):
    ax = zero_heavy.plot("effects", by="ward", of=("above", 0))
    table = zero_heavy.effects(by="ward", of=("above", 0)).xs("b", level="ward")
    np.testing.assert_allclose(ax.lines[1].get_xdata(), table["estimate"])
    ends = np.array(ax.collections[1].get_segments())[:, :, 0]
    np.testing.assert_allclose(ends, table[["lower", "upper"]])


def test_the_credible_curve_is_the_predictive_mean(zero_heavy):
    ax = zero_heavy.plot("curve", credible="mean")
    rows = {"x": [FRAME.x.min(), FRAME.x.max()], "ward": [FRAME.ward.mode()[0]] * 2}
    expected = zero_heavy.predict(rows)["mean"]
    np.testing.assert_allclose(line(ax, "mean")[[0, -1]], expected, rtol=0.01, atol=1e-3)


@pytest.mark.parametrize("kind", ["ecdf", "predictions", "transformation", "survival"])
def test_only_a_skewed_y_bends_its_axis(zero_heavy, kind):
    assert fit(FRAME.x + NOISE).plot(kind).get_xscale() == "linear"
    ax = zero_heavy.plot(kind)
    y = np.expm1(FRAME.x + NOISE)
    place = (ax.transScale + ax.transLimits).transform([y[y > 0].median(), 0])[0]
    assert 0.25 < place < 0.75


@pytest.mark.parametrize(
    ("kind", "options", "expected"),
    [
        ("effects", {"by": "_g"}, ["_g = a", "_g = b"]),
        ("survival", {"by": "_g"}, ["_g = a", "_g = b"]),
        ("terms", {}, ["_g[a]", "_g[b]"]),
    ],
)
def test_a_legend_shows_a_name_that_begins_with_an_underscore(kind, options, expected):
    frame = FRAME.assign(y=FRAME.x + NOISE, _g=FRAME.ward)[:100]
    ax = np.ravel(sj.fit("y ~ s(x, by=_g)", frame, num_draws=50).plot(kind, **options))[0]
    assert [each.get_text() for each in ax.get_legend().get_texts()][:2] == expected
    plt.close("all")


@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_g_is_drawn_only_where_it_is_finite():
    lower = np.floor(np.exp(FRAME.x + NOISE))
    result = sj.fit("Between(a, b) ~ x", FRAME.assign(a=lower, b=lower + 1), num_draws=50)
    assert np.isinf(result.g([0])).all()
    assert np.isfinite(line(result.plot("transformation"), "posterior mean")).all()
