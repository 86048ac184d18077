"""What every sampler promises: a fit, its members, `vmap`, the input checks, saving and CUDA."""

import functools
import re

import jax
import numpy as np
import pytest

import sebr_jax as sj
from tests.support import regression, short_chains, slow_unless

pytestmark = short_chains
CHAINS = {"num_warmup": 30, "num_chains": 2}
SAMPLERS = {
    "sblm": (sj.sblm, {}),
    "sblm rank": (sj.sblm, {"approx": "rank", "method": "paper"}),
    "sbqr": (sj.sbqr, CHAINS),
    "sbqr paper": (sj.sbqr, CHAINS | {"method": "paper"}),
    "sbgp": (sj.sbgp, {}),
    "sbgp full vecchia": (sj.sbgp, {"uncertainty": "full", "num_neighbors": 5}),
    "sbsm": (sj.sbsm, CHAINS),
    "sbam": (sj.sbam, {"spread": [0]}),
    "sblm_hs": (sj.sblm_hs, CHAINS),
    "sblm_ssvs": (sj.sblm_ssvs, CHAINS),
    "sblm_modelsel": (sj.sblm_modelsel, {}),
    "blm": (sj.baselines.blm, {}),
    "bqr": (sj.baselines.bqr, CHAINS),
    "bgp": (sj.baselines.bgp, {}),
    "blm_box_cox": (sj.baselines.blm_box_cox, CHAINS),
    "bgp_box_cox": (sj.baselines.bgp_box_cox, CHAINS),
    "bsm_box_cox": (sj.baselines.bsm_box_cox, CHAINS),
    "blm_hs_box_cox": (sj.baselines.blm_hs_box_cox, CHAINS),
}
# The others share all their traced code with these.
STACKED = [
    "sbqr",
    "sbgp",
    "sbgp full vecchia",
    "sbsm",
    "sblm_hs",
    "sblm_ssvs",
    "sblm_modelsel",
    "blm_box_cox",
]
QUICK = [name for name in SAMPLERS if name.startswith(("sb", "blm_b")) and "vecchia" not in name]
DRAWS = 101


def case(name):
    sampler, options = SAMPLERS[name]
    X, y = regression(theta=(1.0,) if "sm" in name else (1.0, -0.5, 0.0))
    return functools.partial(sampler, num_draws=DRAWS, **options), X, y


@pytest.mark.parametrize("name", slow_unless(SAMPLERS, QUICK))
def test_members_agree_and_survive_saving(name, tmp_path):
    sampler, X, y = case(name)
    fit = sampler(0, X, y)
    assert fit.ok
    assert fit.theta.shape == (DRAWS, 0 if "gp" in name else X.shape[1])
    draws, median = np.asarray(fit.predict(1, X)), np.asarray(fit.quantile(X, 0.5)[0])
    assert np.mean(draws <= median) == pytest.approx(0.5, abs=4 * 0.5 / draws.size**0.5)
    assert np.corrcoef(median, X[:, 0])[0, 1] > 0.5
    np.testing.assert_allclose(fit.cdf(X, median), 0.5, atol=1e-3)
    sj.save(fit, tmp_path / "fit")
    np.testing.assert_array_equal(sj.load(tmp_path / "fit").predict(1, X), draws)


@pytest.mark.slow
@pytest.mark.parametrize("name", STACKED)
def test_a_stack_flags_its_bad_data_set(name):
    sampler, X, y = case(name)

    def medians(key, X, y):
        fit = sampler(key, X, y)
        return fit.ok, fit.predict(key, X), getattr(fit, "hyperparameters", getattr(fit, "psi", {}))

    bad = X.copy()
    bad[2, 0] = np.nan
    program = jax.jit(jax.vmap(medians))
    text = program.lower(np.arange(2), np.stack([X, bad]), np.stack([y, y])).as_text()
    # Batched LAPACK calls can deadlock; see `core.linalg`.
    assert not re.search(r'lapack_.(potrf|geqrf|getrf|gesdd|syevd).*num_batch_dims = "[1-9]', text)
    ok, draws, extras = program(np.arange(2), np.stack([X, bad]), np.stack([y, y]))
    np.testing.assert_array_equal(ok, [True, False])
    assert all(np.isnan(each[1]).all() for each in jax.tree.leaves((draws, extras)))
    # Chains amplify rounding, so the traced fit need only be the same in distribution.
    alone = np.asarray(sampler(0, X, y).predict(0, X))
    assert (
        np.median(abs(np.median(draws[0], axis=0) - np.median(alone, axis=0)) / alone.std(axis=0))
        < 0.2
    )


@pytest.mark.parametrize("name", SAMPLERS)
def test_lowers_for_cuda_with_full_precision_products_and_no_callback(name):
    sampler, X, y = case(name)
    program = jax.jit(lambda key, X, y: sampler(key, X, y).predict(key, X))
    text = jax.export.export(program, platforms=["cuda"])(0, X, y).mlir_module()
    products = re.findall(r"stablehlo\.dot_general.*", text)
    assert products
    assert all("HIGHEST" in line for line in products)
    assert "callback" not in "".join(re.findall(r"custom_call @\w+", text))


@pytest.mark.parametrize("name", SAMPLERS)
def test_input_is_checked(name):
    sampler, X, y = case(name)
    for bad_X, bad_y, message in [
        (X, y[1:], "rows"),
        (X * np.nan, y, "NaN in row 0"),
        (X, 0 * y, "constant"),
    ]:
        with pytest.raises(ValueError, match=message):
            sampler(0, bad_X, bad_y)


@pytest.mark.parametrize("name", ["sbqr", "sbgp", "sbsm", "sblm_hs", "sblm_ssvs", "sblm_modelsel"])
def test_only_ranks_and_shapes_matter(name):
    sampler, X, y = case(name)
    first, second = sampler(0, X, y), sampler(0, 8 * X + 2**20, np.log(y))
    np.testing.assert_allclose(second.theta * 8, first.theta, atol=0.02)
    at_knot = np.median(y[1:])
    np.testing.assert_allclose(
        second.cdf(8 * X + 2**20, np.log(at_knot)), first.cdf(X, at_knot), atol=0.01
    )
