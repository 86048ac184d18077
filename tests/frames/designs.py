"""Design matrices from formulas, with no fit."""

import numpy as np
import pandas as pd

from sebr_jax.frames.columns import reading
from sebr_jax.frames.design import learning


def learn(formula, frame):
    return learning.learn(formula, reading.as_frame(frame))[0]


def encode(encoding, frame):
    parts = encoding.covariates
    matrix = encoding.matrix(parts, *encoding.read(frame, parts))
    return pd.DataFrame(matrix, columns=[name for part in parts for name in part.names])


def design(formula, frame):
    return encode(learn(formula, frame), frame)


def response(encoding, frame):
    return encoding.y(*encoding.read(frame, [encoding.response]))


def trial(n=200):
    rng = np.random.default_rng(0)
    a, b, noise = rng.normal(size=(3, n))
    columns = {"a": a, "b": b, "x": rng.uniform(1, 5, n), "y": a - 0.5 * b + noise}
    return pd.DataFrame(columns | {"g": rng.choice(list("pqr"), n), "h": rng.choice(list("uv"), n)})


def assert_same_span(found, expected):
    """With an intercept, the found columns are a basis of the expected ones' span."""
    found, expected = (np.c_[np.ones(len(each)), each] for each in (found, expected))
    ranks = [
        np.linalg.matrix_rank(each, tol=1e-8) for each in (found, expected, np.c_[found, expected])
    ]
    assert ranks == [found.shape[1]] * 3
