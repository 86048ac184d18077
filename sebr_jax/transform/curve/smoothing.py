"""The knots of the curve from which a fit predicts: a few anchors, and both edges of every atom."""

import numpy as np

from sebr_jax.core.batching import pad_rows
from sebr_jax.core.scans import lookup, where_true
from sebr_jax.core.tracing import on_host, xp
from sebr_jax.core.typing import Array, Bool, Float, Int
from sebr_jax.transform.curve import anchors
from sebr_jax.transform.curve.atoms import Knots, split
from sebr_jax.transform.curve.curve import through_knots
from sebr_jax.transform.mixture.estimate import Estimate
from sebr_jax.transform.mixture.table import Mixture
from sebr_jax.transform.response.nodes import spread_knots
from sebr_jax.transform.response.ranks import weight_beside_borders
from sebr_jax.transform.response.response import Response
from sebr_jax.transform.response.y_type import LEVELS, MOST_LEVELS, YType

_CANDIDATES = 512
"""The anchors are chosen among at most this many knots, which are dense in the tails."""
_ROWS_PER_ANCHOR, _LEAST_ANCHORS = 4, 48
"""A curve may have one anchor for every 4 rows, or 48 if that is more. This limits a traced curve's size."""
_LEAST_CURVE, _CURVE_GROWTH = 64, 4
"""Curves are padded to the first size times a power of the second, so that few sizes are ever compiled."""

Pairs = Float[Array, "size 2"]
"""Each row holds y and t at one knot of the curve."""


def curve_knots(estimate: Estimate, y_type: YType, support: Array) -> tuple[Array, Array]:
    """y and t at the knots of the curve."""
    response, g, mixture = estimate.response, estimate.g, estimate.mixture
    knots, is_levels = Knots.of(response, g, y_type), y_type.kind == LEVELS
    if on_host() and is_levels:
        pairs = _levels(response, knots, mixture, int(response.marginal.count))
    else:
        pairs = _smooth(response, knots, mixture, y_type, estimate.noise_sd, support)
    if on_host():
        size = _LEAST_CURVE
        while size < len(pairs):
            size *= _CURVE_GROWTH
        pairs = pad_rows(pairs, size)
    else:
        most = len(g) if response.choice == "levels" else min(2 * MOST_LEVELS, len(g))
        levels = _levels(response, knots, mixture, most)
        number = np.arange(max(len(levels), len(pairs)))
        levels, pairs = (each[np.minimum(number, len(each) - 1)] for each in (levels, pairs))
        pairs = xp.where(is_levels, levels, pairs)
    return pairs[:, 0], pairs[:, 1]


def _levels(response: Response, knots: Knots, mixture: Mixture, count: int) -> Pairs:
    """Each of the first knots holds its y up to where the next takes over."""
    y, t, opens = knots.y[:count], knots.t[:count], knots.opens[:count]
    weighting, at = response.weighting, response.marginal.position[:count]
    below, above = weight_beside_borders(lookup(weighting.weight, response.order))
    cuts = xp.clip(
        mixture.invert(lookup(xp.log(below / above)[1:, None], at))[:-1, 0], t[:-1], t[1:]
    )
    cuts = xp.where(opens[1:], t[1:], xp.where(xp.roll(opens, 1)[:-1], t[:-1], cuts))
    cuts = xp.concatenate([t[:1], xp.repeat(cuts, 2), t[-1:]])
    return xp.stack([xp.repeat(y, 2), cuts], axis=1)


def _smooth(
    response: Response,
    knots: Knots,
    mixture: Mixture,
    y_type: YType,
    noise_sd: Array,
    support: Array,
) -> Pairs:
    parts = split(knots, mixture, y_type, bounds=support == response.ends)
    tried = spread_knots(response.marginal, min(len(knots.y), _CANDIDATES))
    points = anchors.Points(parts.y[tried], parts.t[tried] / noise_sd, parts.rows_to[tried])
    # By the rows that are present, so that padding changes nothing.
    most = xp.maximum((response.marginal.position[-1] + 1) // _ROWS_PER_ANCHOR, _LEAST_ANCHORS)
    room = min(max(len(response.order) // _ROWS_PER_ANCHOR, _LEAST_ANCHORS), len(tried))
    of_stratum = response.hull is not None
    if response.censored is None:
        is_anchor = anchors.choose(points, most, of_stratum)
    else:
        firm = response.censored.is_firm[tried] & (xp.diff(tried, prepend=-1) > 0)
        is_anchor = anchors.choose(points, most - firm.sum(), of_stratum) | firm
    chosen = tried[_where(is_anchor, room)]
    smooth = xp.stack([parts.y[chosen], (parts.t + parts.atoms_below)[chosen]], axis=1)

    is_atom = parts.atom > 0
    atoms = _where(is_atom, len(knots.y) // 2)
    y = knots.y[atoms]
    start = through_knots(parts.y[chosen], parts.t[chosen], y).lower + parts.atoms_below[atoms]
    edges = xp.stack([xp.tile(y, 2), xp.concatenate([start, start + parts.atom[atoms]])], axis=1)
    used = xp.tile(xp.arange(len(atoms)) < is_atom.sum(), 2)
    pairs = xp.concatenate([smooth, xp.where(used[:, None], edges, smooth[-1])])
    # The curve never falls, so y and t sort alike.
    return xp.sort(pairs, axis=0)


def _where(flags: Bool[Array, " n"], room: int) -> Int[Array, " kept"]:
    """As `where_true`, but on the host it may be empty."""
    return xp.flatnonzero(flags) if on_host() else where_true(flags, room)
