"""Semiparametric Bayesian regression by Monte Carlo, in JAX.

Fits g(y) = f(x) + noise, where the increasing transformation g is unknown and is drawn by the
Bayesian bootstrap (Kowal and Wu, 2024). Start with `sblm`, or with `fit` for a data frame.
"""

import importlib
from typing import TYPE_CHECKING, Any

__version__ = "0.1.0"

# Names load on first use, so a script pays only for the models and extras that it calls.
_HOMES = {
    "FitWarning": "core.checks",
    "Posterior": "posterior",
    "bayesian_bootstrap": "models.bootstrap",
    "hierarchical_bootstrap": "models.bootstrap",
    "load_study": "study.folder",
    "run_study": "study.runner",
    "simulate": "study.designs",
    "sbsm": "models.spline.sampler",
    "sblm_hs": "models.sparse.samplers",
    "sblm_ssvs": "models.sparse.samplers",
    "sblm_modelsel": "models.sparse.samplers",
    "dirichlet_weights": "transform.weights",
    "mixture_cdf": "transform.mixture",
    "mixture_quantile": "transform.mixture",
    "sample_transformation": "models.custom",
    "sbgp": "models.gp.sampler",
    "sblm": "models.linear.sampler",
    "sbqr": "models.quantile.sampler",
    "sir_adjust": "models.importance",
}
__all__ = list(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'sebr_jax' has no attribute {name!r}")
    return getattr(importlib.import_module(f"sebr_jax.{_HOMES[name]}"), name)
