"""The paper's competitors: the same regressions with no transformation, or with Box-Cox.

Their fits have the methods of any other, on the same identified scale.
"""

from sebr_jax.baselines.power import box_cox, box_cox_inverse
from sebr_jax.baselines.samplers import (
    bgp,
    bgp_box_cox,
    blm,
    blm_box_cox,
    blm_hs_box_cox,
    bqr,
    bsm_box_cox,
)

__all__ = [
    "bgp",
    "bgp_box_cox",
    "blm",
    "blm_box_cox",
    "blm_hs_box_cox",
    "box_cox",
    "box_cox_inverse",
    "bqr",
    "bsm_box_cox",
]
