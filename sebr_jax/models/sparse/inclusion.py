"""What the two selection models share: the prior on subsets, and the attributes of their fits."""

from typing import Any

import jax.numpy as jnp

from sebr_jax.core import checks
from sebr_jax.core.records import per_draw, record
from sebr_jax.core.typing import Array, Bool, Float
from sebr_jax.posterior.fit import Posterior


@record
class SelectionPosterior(Posterior):
    """`theta` is zero where a column is left out, and predictions average over the subsets."""

    inclusion: Float[Array, " p"]
    """The posterior probability that each column is in the model."""
    included: Bool[Array, "draws p"] = per_draw()
    """Whether each column is in each draw's model."""


def checked_inclusion_prior(prior: Any, dtype: Any) -> Any:
    """The prior as one number, a fixed rate; or as a pair, the Beta prior of the rate."""
    if checks.is_pair(prior):
        return tuple(checks.as_scalar(each, "Each of inclusion_prior", dtype) for each in prior)
    return checks.as_scalar(prior, "inclusion_prior", dtype, upper=1)


def log_prior_odds(prior: Any, others_in: Array, num_columns: Array) -> Array:
    """The prior log odds that one column is in, given how many of the others are."""
    if isinstance(prior, tuple):
        others_out = jnp.maximum(num_columns - 1 - others_in, 0)
        return jnp.log((prior[0] + others_in) / (prior[1] + others_out))
    return jnp.broadcast_to(jnp.log(prior / (1 - prior)), others_in.shape)
