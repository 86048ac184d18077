"""A case's formula as a NumPyro model, so that `from_numpyro` meets the other features."""

import functools

import jax
import numpyro
import numpyro.distributions as dist
import optax
import pandas as pd
from formulaic import model_matrix
from numpyro.infer import SVI, Trace_ELBO, init_to_median
from numpyro.infer.autoguide import AutoMultivariateNormal

import sebr_jax as sj
from benchmarks.crosscheck.routes import of_draws

NUMPYRO_LAWS = {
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
        return NUMPYRO_LAWS[noise](
            X @ numpyro.sample("slopes", dist.Normal(0, 3).expand(X.shape[1:]))
        )

    return model


def fit(formula: str, frame: pd.DataFrame, seed: int, noise="normal", by_svi=False, **options):
    """As `sj.fit`, with a `summary` of the slopes alone."""
    left, right = formula.split(" ~ ")
    X = model_matrix(right, frame).drop(columns="Intercept")
    if "weights" in options:
        options["weights"] = frame[options["weights"]]
    if left != "y":
        options["upper"] = frame["upper"]
    model, chain = _linear(noise), {"num_chains": 1, "num_warmup": 200, "progress": False}
    if by_svi:
        chain = {"samples": _svi_draws(model, X, frame["y"], seed, **options)}
    return of_draws(
        sj.from_numpyro(seed, model, X, frame["y"], **chain, **options).theta, X.columns
    )


def _svi_draws(model, X, y, seed, num_draws, **rows):
    joint, key = sj.numpyro_model(model, X, y, **rows), jax.random.key(seed)
    guide = AutoMultivariateNormal(joint, init_loc_fn=init_to_median)
    search = SVI(joint, guide, optax.adam(optax.cosine_decay_schedule(0.02, 4000)), Trace_ELBO())
    params = search.run(key, 4000, progress_bar=False).params
    return guide.sample_posterior(key, params, sample_shape=(num_draws,))
