"""Write out the copies of tied rows, for a step that needs each copy's own z."""

import dataclasses
from typing import Any

import jax
import numpy as np

from sebr_jax.core import checks
from sebr_jax.core.tracing import is_traced
from sebr_jax.core.weighting import Weighting
from sebr_jax.transform.response.observations import DataSet

_MOST_COPIES = 2**17
"""Ties are written out to at most about this many rows, a fit to which takes about half a minute."""


def with_ties_split(data: DataSet) -> DataSet:
    """For weights that are counts, and rows that are not censored.

    Traced data cannot change their shape, so there all copies of a row share one z.
    """
    observations, weight = data.observations, data.weighting.weight
    if data.weighting.binary or is_traced(observations):
        return data
    _, value, rows = np.unique(observations.y, return_inverse=True, return_counts=True)
    wanted = np.where(rows[value] > 1, np.ceil(weight), 1)
    share = min(1, max(_MOST_COPIES, len(weight)) / wanted.sum())
    if share < 1:
        checks.warn(
            f"The weights stand for {weight.sum():,.0f} rows, many of them tied, and only about "
            f"{share:.0%} of those get their own latent value. The intervals are wider than need be."
        )
    copies = np.ceil(wanted * share).astype(int)
    each: Any = np.repeat(weight / copies, copies)
    source = np.repeat(np.arange(len(copies)), copies)
    by_row = data.covariates, observations.y, data.weighting.cluster
    covariates, y, cluster = jax.tree.map(lambda rows: rows[source], by_row)
    weighting = Weighting(each, binary=bool((each == 1).all()), cluster=cluster)
    observations = dataclasses.replace(observations, y=y, weighting=weighting)
    return data._replace(covariates=covariates, observations=observations)
