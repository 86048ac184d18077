"""Semiparametric Bayesian regression by Monte Carlo, in JAX.

Fits g(y) = f(x) + noise, where the increasing transformation g is unknown and is drawn by the
Bayesian bootstrap (Kowal and Wu, 2024). Start with `sblm`, or with `fit` for a data frame.
"""

import importlib

# NumPyro, Optax and the extras are imported where they are used, to keep start-up short.
from sebr_jax import baselines, plots, scores
from sebr_jax.core.checks import FitWarning
from sebr_jax.core.stacking import stack
from sebr_jax.frames.comparison import compare
from sebr_jax.frames.formula import fit
from sebr_jax.frames.groups.grouped import GroupedResult
from sebr_jax.frames.loading import load
from sebr_jax.frames.result import Result
from sebr_jax.frames.screens.result import ScreenResult
from sebr_jax.frames.screens.screen_frame import screen_frame
from sebr_jax.frames.storage.archive import save
from sebr_jax.models.additive.sampler import sbam
from sebr_jax.models.additive.terms import Group, Smooth
from sebr_jax.models.bootstrap import bayesian_bootstrap, hierarchical_bootstrap
from sebr_jax.models.custom import sample_transformation
from sebr_jax.models.gp.sampler import sbgp
from sebr_jax.models.importance import sir_adjust
from sebr_jax.models.linear.sampler import rank_slopes, sblm
from sebr_jax.models.quantile.sampler import sbqr
from sebr_jax.models.sparse.ridge import sample_ridge
from sebr_jax.models.sparse.samplers import sblm_hs, sblm_modelsel, sblm_ssvs
from sebr_jax.models.spline.sampler import sbsm
from sebr_jax.models.user.sampler import from_numpyro, numpyro_model
from sebr_jax.posterior.fit import Posterior
from sebr_jax.posterior.stratified import StratifiedPosterior
from sebr_jax.screening.screen import screen
from sebr_jax.screening.table import Screen
from sebr_jax.study.designs import simulate
from sebr_jax.study.folder import load_study
from sebr_jax.study.runner import run_study
from sebr_jax.study.summary import summarize_study
from sebr_jax.transform.draws.weights import dirichlet_weights
from sebr_jax.transform.mixture.exact import mixture_cdf, mixture_quantile

__version__ = "0.4.0"

__all__ = [
    "FitWarning",
    "Group",
    "GroupedResult",
    "Posterior",
    "Result",
    "Screen",
    "ScreenResult",
    "Smooth",
    "StratifiedPosterior",
    "baselines",
    "bayesian_bootstrap",
    "compare",
    "dirichlet_weights",
    "fit",
    "from_numpyro",
    "hierarchical_bootstrap",
    "load",
    "load_study",
    "mixture_cdf",
    "mixture_quantile",
    "numpyro_model",
    "plots",
    "rank_slopes",
    "run_study",
    "sample_ridge",
    "sample_transformation",
    "save",
    "sbam",
    "sbgp",
    "sblm",
    "sblm_hs",
    "sblm_modelsel",
    "sblm_ssvs",
    "sbqr",
    "sbsm",
    "scores",
    "screen",
    "screen_frame",
    "simulate",
    "sir_adjust",
    "stack",
    "summarize_study",
]


def __getattr__(name: str) -> object:
    if name == "sklearn":
        return importlib.import_module("sebr_jax.sklearn")
    raise AttributeError(f"module 'sebr_jax' has no attribute {name!r}")
