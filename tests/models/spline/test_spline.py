import numpy as np
import pytest
from scipy.interpolate import BSpline

import sebr_jax as sj
from sebr_jax.core.weighting import Weighting
from sebr_jax.models.spline.basis import spline_basis
from tests.support import short_chains

rng = np.random.default_rng(0)
x = np.r_[0, 1, rng.random(298)]
y = np.exp(np.sin(8 * x) + 0.3 * rng.normal(size=300))


def encode(new):
    return spline_basis(x[:, None], Weighting(np.ones(300)), np.float64, None, "x", 20)[0].encode(
        np.asarray(new, float)[:, None]
    )


def test_the_basis_is_orthogonal_and_spans_scipys_b_splines():
    basis = np.c_[np.ones(300), encode(x)]
    gram = basis.T @ basis
    np.testing.assert_allclose(gram, np.diag(np.diag(gram)), atol=1e-8)
    splines = BSpline.design_matrix(
        x, np.r_[-3:0, np.quantile(x, np.linspace(0, 1, 18)), 2:5], 3
    ).toarray()
    np.testing.assert_allclose(basis @ np.linalg.lstsq(basis, splines)[0], splines, atol=1e-8)


@short_chains
def test_a_skewed_x_is_resolved_where_its_rows_are():
    fit, new = sj.sbsm(0, np.exp(8 * x), y, num_draws=200), np.linspace(0.1, 0.6, 7)
    np.testing.assert_allclose(
        np.log(fit.quantile(np.exp(8 * new), 0.5)[0]), np.sin(8 * new), atol=0.25
    )


def test_the_basis_goes_on_straight_and_without_a_kink():
    slopes = np.diff(encode([1 - 1e-6, 1, 2, 5]), axis=0) / np.array([[1e-6], [1], [3]])
    np.testing.assert_allclose(slopes, [slopes[0]] * 3, atol=1e-3)


@short_chains
@pytest.mark.parametrize("options", [{}, {"method": "paper", "psi": 50.0}])
def test_the_curve_is_recovered_at_any_rows(options):
    fit, new = sj.sbsm(0, x, y, num_draws=200, **options), np.linspace(0.3, 0.6, 7)
    np.testing.assert_allclose(np.log(fit.quantile(new, 0.5)[0]), np.sin(8 * new), atol=0.25)
    # The noise sd is known to 1/√(2n), or 4%, and the curve's own doubt widens intervals by 3%.
    lower, upper = np.log(fit.interval(x))
    assert np.median(upper - lower) == pytest.approx(2 * 1.645 * 0.3, rel=0.15)
    assert (len(np.unique(fit.psi)) == 1) == ("psi" in options)


@pytest.mark.parametrize(
    ("bad", "message"), [(np.c_[x, x**2], "one variable"), (x > 0.5, "3 distinct")]
)
def test_unsuitable_x_is_refused(bad, message):
    with pytest.raises(ValueError, match=message):
        sj.sbsm(0, bad, y)
