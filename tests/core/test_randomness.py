import jax
import numpy as np
import pytest
from scipy import stats

from sebr_jax.core import randomness
from sebr_jax.core.philox import PORTABLE_PHILOX


@pytest.mark.parametrize("shape", [1.0, 24.5, 5e5])
def test_gamma_follows_scipy(shape, dtype):
    draw = jax.jit(lambda key, shapes: randomness.gamma(key, shapes, dtype))
    draws = draw(randomness.as_key(1), np.full(20_000, shape))
    assert stats.kstest(np.asarray(draws, float), stats.gamma(shape).cdf).pvalue > 1e-3


def test_the_portable_generator_is_jaxs(dtype):
    def numbers(impl):
        key = jax.random.wrap_key_data(np.array([4_000_000_000, 7], np.uint32), impl=impl)
        return jax.random.uniform(
            jax.random.fold_in(jax.random.split(key, 3)[2], 9), (5, 40), dtype
        )

    np.testing.assert_array_equal(
        jax.jit(lambda: numbers(PORTABLE_PHILOX))(), jax.jit(lambda: numbers("philox4x32"))()
    )


def test_all_kinds_of_key_agree():
    seeds = [7, np.int64(7), np.array(7), jax.random.key(7), jax.random.PRNGKey(7)]
    for key in [*map(randomness.as_key, seeds), jax.jit(randomness.as_key)(7)]:
        np.testing.assert_array_equal(key, [0, 7])


def test_keys_of_other_generators_differ_by_seed():
    first, second = (randomness.as_key(jax.random.key(seed, impl="rbg")) for seed in (0, 1))
    assert first.shape == (2,)
    assert (first != second).any()


@pytest.mark.parametrize(
    "seed", [None, 1.5, "0", True, np.zeros((3, 2), np.uint32), np.ones((5, 2))]
)
def test_other_things_are_not_keys(seed):
    with pytest.raises(ValueError, match="key must be one JAX key or an int"):
        randomness.as_key(seed)
