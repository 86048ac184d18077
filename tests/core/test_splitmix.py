"""The refined method's generator: its bits, and the uniforms that a `QuickKey` makes of them."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from sebr_jax.core import randomness, splitmix
from sebr_jax.core.randomness import QuickKey
from sebr_jax.core.tracing import in_numpy
from tests.support import both_ways, traced

COUNT = 4000


def joined(words):
    return [int(high) << 32 | int(low) for high, low in zip(*words, strict=True)]


def seed_words(seed):
    return tuple(randomness.as_key(seed)[:, None])


@both_ways
def test_the_first_outputs_are_the_published_ones(run):
    found = joined(run(splitmix.outputs, seed_words(0), np.arange(1, 4, dtype=np.uint32)))
    assert found == [0xE220A8397B1DCDAF, 0x6E789E6AA1B965F4, 0x06C45D188009454F]


@given(st.integers(0, 2**64 - 1), st.integers(0, 2**32 - 1))
def test_any_output_agrees_with_whole_number_arithmetic(seed, counter):
    z = (seed + counter * 0x9E3779B97F4A7C15) % 2**64
    z = (z ^ z >> 30) * 0xBF58476D1CE4E5B9 % 2**64
    z = (z ^ z >> 27) * 0x94D049BB133111EB % 2**64
    assert joined(splitmix.outputs(seed_words(seed), np.uint32([counter]))) == [z ^ z >> 31]


def key_of(seed):
    return QuickKey(randomness.as_key(seed))


def columns(key, size=COUNT, ids=(0, 1, 2, 3, 4, 5)):
    return randomness.bulk_uniform(key, np.array(ids), size, np.float32)


def by_seed():
    """As a simulation study uses them: the same draw's numbers under the seeds 0, 1, 2, …"""
    return np.hstack([columns(randomness.split(key_of(seed))[0], ids=[0]) for seed in range(6)])


def by_purpose():
    key = key_of(0)
    keys = [key, *randomness.split(key, 3), randomness.stream(key, "counts")]
    return np.column_stack([randomness.uniform(each, (COUNT,), np.float32) for each in keys])


def by_neighbouring_seed():
    keys = QuickKey(np.stack([randomness.as_key(seed) for seed in range(2 * COUNT)]))
    return randomness.uniform(keys, (3,), np.float32).reshape(COUNT, 6)


def by_tied_row():
    keys = randomness.keys_for(key_of(0), np.arange(COUNT))
    return randomness.uniform_at(keys, np.arange(6, dtype=np.uint32), np.float32).T


STREAMS = {
    "draws": lambda: columns(key_of(0)),
    "places in a draw": lambda: columns(key_of(0), 6, range(COUNT)).T,
    "purposes": by_purpose,
    "seeds": by_seed,
    "first numbers of neighbouring seeds": by_neighbouring_seed,
    "tied rows": by_tied_row,
}


@pytest.mark.parametrize("name", STREAMS)
def test_streams_are_uniform_and_independent(name):
    u = in_numpy(STREAMS[name]).astype(float)
    assert u.min() > 0 and u.max() < 1
    assert stats.kstest(u.ravel(), "uniform").pvalue > 1e-3
    # A stream that is another one shifted by a place or two would show only at a lag.
    lagged = np.hstack([u, np.roll(u, 1, axis=0), np.roll(u, 2, axis=0)])
    for values in (lagged, np.abs(lagged - 0.5)):
        assert np.abs(np.corrcoef(values.T) - np.eye(len(values.T))).max() < 4.5 / COUNT**0.5


@given(st.integers(1, 40), st.integers(0, 5))
def test_a_draws_numbers_depend_on_neither_their_count_nor_its_batch(size, draw):
    whole = in_numpy(columns, key_of(7), size=40)
    alone = in_numpy(columns, key_of(7), size=size, ids=[draw])
    np.testing.assert_array_equal(alone[:, 0], whole[:size, draw])


def test_a_trace_gives_the_bits_of_the_host(dtype):
    np.testing.assert_array_equal(traced(columns, key_of(-3)), in_numpy(columns, key_of(-3)))
