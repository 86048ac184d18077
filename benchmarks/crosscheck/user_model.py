"""A case's formula as a NumPyro model, so that `from_numpyro` meets the other features."""

import functools
from types import SimpleNamespace

import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
from formulaic import model_matrix

import sebr_jax as sj

_LAWS = {
    "normal": dist.Normal,
    "logistic": dist.Logistic,
    "gumbel_max": dist.Gumbel,
    "gumbel_min": lambda loc: dist.TransformedDistribution(
        dist.Gumbel(-loc), dist.transforms.AffineTransform(0.0, -1.0)
    ),
}


@functools.cache
def _linear(noise: str):
    def model(X):
        return _LAWS[noise](X @ numpyro.sample("slopes", dist.Normal(0, 3).expand(X.shape[1:])))

    return model


def fit(formula: str, frame: pd.DataFrame, seed: int, noise: str = "normal", **options):
    """As `sj.fit`, with a `summary` of the slopes alone."""
    left, right = formula.split(" ~ ")
    X = model_matrix(right, frame).drop(columns="Intercept")
    if "weights" in options:
        options["weights"] = frame[options["weights"]]
    if left != "y":
        options["upper"] = frame["upper"]
    chain = {"num_chains": 1, "num_warmup": 200, "progress": False}
    theta = sj.from_numpyro(seed, _linear(noise), X, frame["y"], **chain, **options).theta
    lower, upper = np.asarray(sj.scores.hpd_interval(theta))
    columns = {"mean": np.mean(theta, axis=0), "hpd_lower": lower, "hpd_upper": upper}
    return SimpleNamespace(summary=lambda: pd.DataFrame(columns, X.columns))
