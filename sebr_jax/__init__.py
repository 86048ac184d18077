"""Semiparametric Bayesian regression by Monte Carlo, in JAX."""

from sebr_jax.core.checks import FitWarning
from sebr_jax.models.linear.sampler import sblm
from sebr_jax.posterior import Posterior
from sebr_jax.transform.mixture import mixture_cdf, mixture_quantile
from sebr_jax.transform.weights import dirichlet_weights

__version__ = "0.1.0"

__all__ = [
    "FitWarning",
    "Posterior",
    "dirichlet_weights",
    "mixture_cdf",
    "mixture_quantile",
    "sblm",
]
