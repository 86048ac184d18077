"""A GPU rounds the factors of a product to ten bits, unless the product asks for full precision."""

import jax
import numpy as np
import pytest

import sebr_jax as sj
from tests.engine.test_budgets import equations
from tests.posterior.test_placement import arguments, members
from tests.support import regression

X, y = regression()


def assert_full_precision(function, *arguments):
    traced = equations(jax.make_jaxpr(function)(*arguments).jaxpr)
    products = [each for each in traced if each.primitive.name == "dot_general"]
    assert products
    assert {each.params["precision"] for each in products} == {(jax.lax.Precision.HIGHEST,) * 2}


def test_in_an_additive_fit_with_every_kind_of_term_and_in_its_methods():
    level = np.arange(len(y)) % 2
    rows = np.c_[X, level, 1 - level, np.arange(len(y)) % 6]
    departures = [sj.Smooth(0, by=column, among=(3, 4)) for column in (3, 4)]
    smooth = [0, *departures, sj.Smooth((0, 1)), sj.Smooth(2, period=3.0), sj.Smooth(1, by=2)]
    terms = {"smooth": smooth, "groups": [sj.Group(5, [1], num_levels=6)], "spread": [sj.Smooth(1)]}
    assert_full_precision(lambda X, y: members(sj.sbam(0, X, y, **terms), X[:4]), rows, y)


@pytest.mark.slow
def test_in_the_rules_for_derivatives():
    """JAX traces them after the function that asked for precision has returned."""
    fitting, columns, response, new = arguments("sbqr")
    fit = fitting(0, columns, response)
    assert_full_precision(jax.grad(lambda X: (fit.mean(X) + fit.interval(X)).sum()), new)
    assert_full_precision(jax.grad(lambda X: sj.sample_ridge(0, X, y, 1.0).sum()), X)
