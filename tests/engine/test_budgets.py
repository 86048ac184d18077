"""How many operations each sampler and member traces to. Compilation time follows that count.

Each budget is about 5% above the count. A feature that a call does not use must add nothing.
"""

import jax
import numpy as np
import pytest
from jax.extend.core import jaxprs_in_params

import sebr_jax as sj
from tests.support import regression, slow_unless

X, y = (each.astype(np.float32) for each in regression(n=100, theta=(1.0, -0.5, 0.0, 0.0)))
GROUPS = np.column_stack([X, np.arange(100) % 10]).astype(np.float32)
PAPER = {"method": "paper"}
SAMPLERS = {
    "sblm": (sj.sblm, X, {}, 2900),
    "sblm, paper": (sj.sblm, X, PAPER, 2450),
    "sblm, censored": (sj.sblm, X, {"upper": 1.1 * y}, 5900),
    "sbqr": (sj.sbqr, X, {}, 3900),
    "sbqr, paper": (sj.sbqr, X, PAPER, 3850),
    "sblm_hs": (sj.sblm_hs, X, {}, 3400),
    "sblm_ssvs": (sj.sblm_ssvs, X, {}, 3650),
    "sblm_modelsel": (sj.sblm_modelsel, X, {}, 3600),
    "sbsm": (sj.sbsm, X[:, 0], {}, 2900),
    "sbgp": (sj.sbgp, X[:, :2], {}, 3650),
    "sbam": (sj.sbam, GROUPS, {"smooth": [0], "groups": [sj.Group(4, num_levels=10)]}, 6750),
}
MEMBERS = {
    "interval": (lambda fit: fit.interval(X), 3050),
    "mean": (lambda fit: fit.mean(X), 4800),
    "predict": (lambda fit: fit.predict(0, X), 3100),
}


def equations(jaxpr):
    """All of them, with those inside calls, loops and branches."""
    for each in jaxpr.eqns:
        yield each
        for inner in jaxprs_in_params(each.params):
            yield from equations(inner)


def operations(function, *arguments):
    names = [each.primitive.name for each in equations(jax.make_jaxpr(function)(*arguments).jaxpr)]
    assert not [name for name in names if "callback" in name]
    # Some versions of JAX wrap an operator in a call, and others do not.
    return sum(name != "jit" for name in names)


@pytest.mark.parametrize("name", slow_unless(SAMPLERS, quick=["sblm", "sblm, paper", "sbqr"]))
def test_a_sampler_keeps_to_its_budget(name):
    sampler, covariates, options, budget = SAMPLERS[name]
    count = operations(lambda X, y: sampler(0, X, y, **options), covariates, y)
    assert 0.8 * budget < count <= budget


@pytest.mark.parametrize("name", MEMBERS)
def test_a_member_keeps_to_its_budget(name):
    """With the curve, which a traced fit leaves to its members."""
    member, budget = MEMBERS[name]
    count = operations(member, jax.eval_shape(lambda X, y: sj.sblm(0, X, y), X, y))
    assert 0.8 * budget < count <= budget
