import jax
import numpy as np
import pytest
from scipy import stats

from sebr_jax.core import randomness, special
from sebr_jax.core.tracing import in_numpy


@pytest.mark.parametrize("shape", [1.0, 24.5, 5e5])
def test_gamma_follows_scipy(shape, dtype):
    draw = jax.jit(lambda key, shapes: randomness.gamma(key, shapes, dtype))
    draws = draw(randomness.as_key(1), np.full(20_000, shape))
    assert stats.kstest(np.asarray(draws, float), stats.gamma(shape).cdf).pvalue > 1e-3


WORDS = np.array([4_000_000_000, 7], np.uint32)


def on_host_and_compiled(function, *arguments):
    return in_numpy(function, *arguments), jax.jit(function)(*arguments)


def test_the_generator_is_jaxs_philox():
    dtype = np.float32  # later versions of JAX join its words into 64 bits in another way

    def numbers(key):
        child = randomness.keys_for(randomness.split(key, 3)[2], np.array([9]))[0]
        return randomness.uniform(child, (5, 40), np.dtype(dtype))

    key = jax.random.wrap_key_data(WORDS, impl="philox4x32")
    expected = jax.random.uniform(
        jax.random.fold_in(jax.random.split(key, 3)[2], 9), (5, 40), dtype
    )
    for found in on_host_and_compiled(numbers, WORDS):
        np.testing.assert_array_equal(found, expected + np.finfo(dtype).eps / 2)


def test_packed_numbers_are_independent_uniforms_whatever_their_count():
    def columns(key, size=4001):
        return randomness.bulk_uniform(key, np.arange(3), size, np.float32)

    host, traced = on_host_and_compiled(columns, WORDS)
    np.testing.assert_array_equal(host, traced)
    np.testing.assert_array_equal(in_numpy(columns, WORDS, size=10), host[:10])
    assert stats.kstest(host.ravel(), "uniform").pvalue > 1e-3
    by_word = np.corrcoef(host[:4000].reshape(1000, 12).T)
    assert np.abs(by_word - np.eye(12)).max() < 4.5 / 1000**0.5


def test_bulk_normals_are_independent_normals():
    host, traced = on_host_and_compiled(
        lambda key: special.ndtri(randomness.bulk_uniform(key, np.arange(3000), 6, np.float32)),
        WORDS,
    )
    # In the far tails, XLA's inverse error function is right to five digits.
    np.testing.assert_allclose(host, traced, rtol=1e-5, atol=1e-6)
    assert stats.kstest(host.ravel(), "norm").pvalue > 1e-3
    for values in (host, host**2):
        assert np.abs(np.corrcoef(values) - np.eye(6)).max() < 4.5 / 3000**0.5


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


@pytest.mark.parametrize("seed", [-1, -(2**31), 0, 7, 2**31 - 1])
def test_a_seed_is_one_key_whether_or_not_it_is_traced(seed, dtype):
    expected = divmod(seed % 2**64, 2**32)
    assert tuple(randomness.as_key(seed)) == expected
    assert tuple(map(int, jax.jit(randomness.as_key)(seed))) == expected
    assert tuple(map(int, jax.jit(randomness.as_key)(np.int32(seed)))) == expected


def test_a_raw_rbg_key_is_the_same_as_the_typed_one():
    raw, typed = jax.random.PRNGKey(5, impl="rbg"), jax.random.key(5, impl="rbg")
    np.testing.assert_array_equal(randomness.as_key(raw), randomness.as_key(typed))
