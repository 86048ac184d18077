"""The samplers by name, and float64 calls that return NumPy."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from sebr_jax import baselines
from sebr_jax.core.checks import as_choice
from sebr_jax.models.gp.sampler import sbgp
from sebr_jax.models.linear.sampler import sblm
from sebr_jax.models.quantile.sampler import sbqr
from sebr_jax.models.sparse.samplers import sblm_hs, sblm_modelsel, sblm_ssvs
from sebr_jax.models.spline.sampler import sbsm

_SAMPLERS: list[Callable[..., Any]] = [
    *(sblm, sbqr, sbgp, sbsm, sblm_hs, sblm_ssvs, sblm_modelsel),
    *(baselines.blm, baselines.bqr, baselines.bgp),
    *(
        baselines.blm_box_cox,
        baselines.bgp_box_cox,
        baselines.bsm_box_cox,
        baselines.blm_hs_box_cox,
    ),
]
PROCESS_MODELS = ("sbgp", "bgp", "bgp_box_cox")
SPLINE_MODELS = ("sbsm", "bsm_box_cox")
QUANTILE_MODELS = ("sbqr", "bqr")


def sampler(model: str) -> Callable[..., Any]:
    by_name = {each.__name__: each for each in _SAMPLERS}
    return by_name[as_choice(model, "model", list(by_name))]


def in_float64(function: Callable[..., Any], *args: Any, **options: Any) -> Any:
    """Call with 64-bit JAX for this thread and this call only."""
    with jax.enable_x64(True):
        return jax.tree.map(np.asarray, function(*args, **options))
