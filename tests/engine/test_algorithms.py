"""The two algorithms, against the manual and against the paper's sampler built by hand."""

import importlib
import inspect
import operator
import re
import runpy

import numpy as np
import pytest

import sebr_jax as sj
from tests.support import ROOT, regression

paper_sampler = runpy.run_path(ROOT / "examples/paper_sampler.py")["sample"]

EQUATIONS = re.findall(r"^    \(([PR]\d+)\) ", (ROOT / "docs/method.md").read_text("utf-8"), re.M)
STEPS = re.findall(
    r"^\| \(([PR]\d+)\) \|.*\| `(.*)` \| `(.*)\.py`: `(.*)` \|$",
    (ROOT / "docs/architecture.md").read_text("utf-8"),
    re.M,
)


def source(module, name):
    return inspect.getsource(
        operator.attrgetter(name)(importlib.import_module(f"sebr_jax.{module}"))
    )


def test_each_equation_leads_to_the_line_that_cites_it():
    assert len(EQUATIONS) >= 20
    assert [number for number, *_ in STEPS] == EQUATIONS
    for number, caller, path, function in STEPS:
        algorithm = "engine.paper" if number.startswith("P") else "engine.refined"
        algorithm = "engine.stratified" if caller.startswith("Stratified") else algorithm
        assert f"({number})" in source(algorithm, caller)
        assert source(path.replace("/", "."), function)


@pytest.mark.parametrize("digits", [8, 0], ids=["continuous", "tied"])
def test_the_published_method_is_the_sampler_built_by_hand(digits):
    draws, (X, y) = 3000, regression(n=30, theta=(1.5, -0.5))
    X, y = X - X.mean(axis=0), np.round(2 * y, digits)
    fit = sj.sblm(0, X, y, method="paper", num_draws=draws)
    for ours, by_hand in zip((fit.theta, fit.g(y)), paper_sampler(1, X, y, draws), strict=True):
        # Four standard errors of a difference, of means and of log sds; g's kurtosis is below 5.
        sd = by_hand.std(axis=0)
        assert (
            np.abs((ours.mean(axis=0) - by_hand.mean(axis=0)) / sd).max() < 4 * (2 / draws) ** 0.5
        )
        assert np.abs(np.log(ours.std(axis=0) / sd)).max() < 4 * (2 / draws) ** 0.5


def test_the_rank_pilot_warns_where_it_does_not_act():
    X, y = regression()
    with pytest.warns(sj.FitWarning, match="approx='rank' changes nothing"):
        ignored = sj.sblm(0, X, y, approx="rank")
    np.testing.assert_array_equal(ignored.theta, sj.sblm(0, X, y).theta)
    published = (
        sj.sblm(0, X, y, method="paper", approx=each).theta for each in ("rank", "laplace")
    )
    assert not np.array_equal(*published)
