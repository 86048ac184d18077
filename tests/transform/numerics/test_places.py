import jax
import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from sebr_jax.core.sums import group_matrix
from sebr_jax.core.tracing import in_numpy, xp
from sebr_jax.transform.numerics.interpolation import Interpolation


def readings(t, nodes, values):
    places = Interpolation.of(t, nodes)
    return (
        places.hats(len(nodes), t.dtype) @ values,
        group_matrix(len(nodes), *places.entries(xp.ones_like(t))).T @ values,
        places.read(values),
        places.read_within(values),
    )


compiled_readings = jax.jit(readings)


@given(st.integers(0, 2**16))
def test_every_way_to_read_is_numpys_interpolation(seed):
    rng = np.random.default_rng(seed)
    # Some nodes repeat, as the edges of adjacent ties do, and some points are at nodes.
    nodes = np.sort(rng.integers(12, size=9)).astype(np.float32)
    t = np.r_[nodes, rng.uniform(nodes[0], nodes[-1], 20)].astype(np.float32)
    values = np.c_[np.sin(nodes), nodes]
    expected = np.column_stack([np.interp(t, nodes, each) for each in values.T])
    for found in (*in_numpy(readings, t, nodes, values), *compiled_readings(t, nodes, values)):
        np.testing.assert_allclose(found, expected, atol=1e-5)


def test_the_hats_of_points_at_nodes_pick_those_nodes():
    cell = np.array([2, 0, 3, 2], np.int32)
    np.testing.assert_array_equal(
        in_numpy(lambda: Interpolation(cell).hats(4, float)), np.eye(4)[cell]
    )
