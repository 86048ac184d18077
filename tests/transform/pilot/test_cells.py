import numpy as np

from sebr_jax.core.tracing import in_numpy
from sebr_jax.transform.pilot.cells import _evenly


def test_no_cut_is_picked_twice():
    for most in range(3, 70):
        places, used = in_numpy(_evenly, np.ones(64, bool), float(most))
        assert (np.diff(places[used]) > 0).all(), most
