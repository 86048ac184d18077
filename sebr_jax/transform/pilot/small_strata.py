"""Remove the bias that fitting a g to each of many small strata gives the slopes: equation (R17).

The profile likelihood lengthens θ by about one part in a stratum's rows. Laplace's integral over g does
not, under the right prior. For points that is flat in the log steps, and gives the chance of their ranks.
For a tie it is flat in the rows that the tie is expected to hold, as in a conditional likelihood.
"""

import numpy as np

from sebr_jax.core import flow, special
from sebr_jax.core.batching import reduce_rows
from sebr_jax.core.scans import lookup
from sebr_jax.core.sums import sum_by_group
from sebr_jax.core.tracing import xp
from sebr_jax.core.typing import Array, Bool, Float, Int
from sebr_jax.transform.numerics.normal import FAR
from sebr_jax.transform.pilot.mode import Mode, Prior
from sebr_jax.transform.pilot.stratified import StratumRows
from sebr_jax.transform.pilot.stratified_mode import Likelihood, from_log_steps

_STEP = 0.5
"""The central difference takes a step of this many posterior sd."""
_MOST_SHRUNK, _MOST_GROWN = 0.5, 0.25
"""The correction shrinks or grows θ by at most these shares, beyond which first order cannot be trusted."""
_NEGLIGIBLE = 1000
"""The correction is skipped if n exceeds this times the square of the number of strata.
The bias is then at most θ/30 of a posterior sd."""


def correction(
    likelihood: Likelihood,
    prior: Prior,
    mode: Mode,
    root: Float[Array, "nodes+p p"],
    flat_axes: Float[Array, "p axes"],
    at_ties: Bool[Array, "strata size"],
    stratum: Int[Array, " n"],
) -> Float[Array, " p"]:
    """The deviation that takes θ to the mode of the integrated likelihood, along θ itself."""
    if len(stratum) > _NEGLIGIBLE * len(at_ties) ** 2:
        return xp.zeros_like(mode.theta)
    of_slopes = root[len(mode.cuts) :]
    own = xp.linalg.solve(of_slopes, mode.theta)
    # The bias is in what the data say, so a slope that only a prior holds or bounds takes no part.
    if prior.stated:
        own = own - mode.theta @ prior.stated.local_precision(mode.theta) @ of_slopes
    own = own - flat_axes @ (own @ flat_axes)
    length = xp.linalg.norm(own)
    axis = special.safe_ratio(own, length)

    def adjustment(sign: Array) -> Array:
        point = mode.point + root @ (sign * _STEP * axis)
        roots = likelihood.expansion(point, prior, cautious=False)[2].root
        volume = xp.log(xp.diagonal(roots, axis1=1, axis2=2))
        if flow.surely_none(at_ties):
            return volume
        return volume + xp.where(at_ties, _log_prior_of_ties(likelihood, point, stratum), 0)

    behind, ahead = flow.for_each(adjustment, xp.asarray([-1, 1], axis.dtype))
    slope = xp.nan_to_num((ahead - behind).sum() / (2 * _STEP))
    return axis * xp.clip(slope, -_MOST_SHRUNK * length, _MOST_GROWN * length)


def _log_prior_of_ties(likelihood: Likelihood, point: Array, stratum: Array) -> Array:
    """For each node, log ∂E/∂s, where s is its log step and E the rows expected in the cell below it."""
    steps, theta = likelihood.split(point)
    g = from_log_steps(steps, likelihood.used)
    (strata, size), below = g.shape, xp.pad(g[:, :-1], ((0, 0), (1, 0)), constant_values=-FAR)

    def block(rows: StratumRows, stratum: Array) -> Array:
        loc, noise = rows.noise.sd * (rows.X @ theta)[:, None], rows.noise
        log_rate = noise.log_pdf(lookup(g, stratum) - loc)
        log_rate = log_rate - noise.log_tail(lookup(below, stratum) - loc, True)
        rates = xp.exp(xp.where(_reached(rows, size), log_rate, -np.inf))
        return sum_by_group(rates, strata, (stratum, rows.weight))

    return xp.log(reduce_rows(block, (likelihood.rows, stratum), size)) + steps - g


def _reached(rows: StratumRows, size: int) -> Bool[Array, "n size"]:
    """Whether each row was at risk in the cell below each node of its stratum."""
    node = xp.arange(size)
    last = xp.where(rows.lower.offset < 0, -1, rows.lower.entries[0][0] % size)
    last = xp.where(rows.upper.offset > 0, last, rows.upper.entries[0][0] % size)
    if rows.entry is None:
        return node <= last[:, None]
    first = xp.where(rows.entry.offset < 0, 0, (rows.entry.entries[1][0] % size) + 1)
    return (node >= xp.minimum(first, last)[:, None]) & (node <= last[:, None])
