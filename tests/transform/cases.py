"""Small weighted data sets, as the parts of the engine take them. Call these inside `in_numpy`."""

from unittest import mock

import numpy as np

from sebr_jax.core.checks import gathering_warnings
from sebr_jax.transform.mixture.latent import LocationScale
from sebr_jax.transform.numerics import newton
from sebr_jax.transform.pilot.cells import cut_into_cells
from sebr_jax.transform.pilot.mode import find_mode
from sebr_jax.transform.pilot.ordinal import OrdinalRows
from sebr_jax.transform.response.observations import Inputs, read_data
from sebr_jax.transform.response.ranks import rank_with_ties
from sebr_jax.transform.response.response import prepare_response
from tests.support import differences

N, THETA = 60, np.array([0.7, -0.4])
_rng = np.random.default_rng(0)
X, WEIGHT = _rng.normal(size=(N, 2)), _rng.uniform(0.5, 2, N)
SCALE = np.exp(0.3 * _rng.normal(size=N))
_z, _side = X @ THETA + SCALE * _rng.normal(size=N), _rng.integers(6, size=N)
_below, _above = _z - _rng.exponential(size=N), _z + _rng.exponential(size=N)
RESPONSES = {
    "exact": (_z, None),
    "tied": (np.where(_z > 0.5, np.ceil(_z), np.maximum(_z, -1)), None),
    "censored": (
        np.select([_side == 0, _side < 3], [-np.inf, _below], _z),
        np.select([_side == 2, _side < 2], [np.inf, _above], _z),
    ),
}


def response_of(name):
    y, upper = RESPONSES[name]
    with gathering_warnings():  # these weights are not whole
        data = read_data(Inputs({}, y, WEIGHT, upper=upper))
    return prepare_response(data, rank_with_ties)


def ordinal_problem(name):
    """Cells, rows, and cuts and slopes that are near the mode but not at it."""
    cells, limits = cut_into_cells(response_of(name), freedom=np.float64(24))
    rows = OrdinalRows(X, limits, WEIGHT, LocationScale(0.2 * np.cos(np.arange(N)), SCALE))
    return cells, rows, np.r_[1.2 * cells.score, 0.8 * THETA]


def exact_mode(cells, rows, prior, start):
    """Each search ends with a Newton step, so a few of them leave only rounding."""
    for _ in range(4):
        mode = find_mode(cells, rows, prior, start)
        start = mode.point
    return mode


def objective_of(search):
    """The function that `search()` hands to Newton's method."""
    with mock.patch.object(newton, "maximize", wraps=newton.maximize) as maximize:
        search()
    return maximize.call_args.args[0]


def newton_step(value, point):
    """By differences of the value alone. Its error is about 1e-6."""

    def gradient(point):
        return differences(value, point, 1e-4)

    return -np.linalg.solve(differences(gradient, point, 1e-4), gradient(point))
