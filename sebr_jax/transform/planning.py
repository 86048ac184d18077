"""From a pilot to the source of draws that suits it."""

import dataclasses
from typing import Any, NamedTuple

from sebr_jax.core import randomness
from sebr_jax.core.options import Options
from sebr_jax.core.sums import group_matrix
from sebr_jax.core.tracing import xp
from sebr_jax.core.typing import Array, Float, Key
from sebr_jax.core.weighting import Weighting
from sebr_jax.transform import normal, thinning
from sebr_jax.transform.draws import Bootstrap, Keys, Resampler
from sebr_jax.transform.estimate import Estimate
from sebr_jax.transform.intervals import Intervals
from sebr_jax.transform.latent import NormalLatent, UnitNormalLatent
from sebr_jax.transform.nodes import Places
from sebr_jax.transform.pilot import Pilot, mixture
from sebr_jax.transform.redistribution import Redistribution
from sebr_jax.transform.resampling import (
    Inversion,
    Neighborhood,
    NewtonStep,
    PublishedCdf,
    Sensitivity,
    Shares,
    covariance_of_g,
)
from sebr_jax.transform.response import Response
from sebr_jax.transform.shocks import Moves, Smoother, moved_sums
from sebr_jax.transform.shortcut import Shortcut
from sebr_jax.transform.stiffness import stiffened
from sebr_jax.transform.table import Table


class Planned(NamedTuple):
    source: Bootstrap | Shortcut
    estimate: Estimate
    places: Places
    """Of the rows; for an interval, its middle."""
    response: Response
    """With the F_Y that the pilot gives censored rows."""


def takes_shortcut(num_rows: int, weighting: Weighting, options: Options) -> bool:
    """For a model whose step can start from `Summaries`."""
    plain = not (
        options.fixed_g or options.fixed_x or weighting.survey or options.approx == "prior"
    )
    return options.refined and plain and num_rows > thinning.LARGE


def plan_draws(
    key: Key, response: Response, pilot: Pilot, options: Options, summaries: bool = False
) -> Planned:
    """`summaries` says that the step can start from them."""
    weighting, spread = response.weighting, None
    if response.censored is not None:
        assert isinstance(pilot.ties, NormalLatent) and pilot.shocks is not None
        spread = Redistribution.of(response, pilot.ties, pilot.guess)
        response = spread.settled(response)
    estimate = Estimate.of(response, mixture(response, pilot.latent), pilot.latent)
    at_knots = Places.of(estimate.g, estimate.nodes)
    intervals = None
    if options.refined and pilot.ties is not None:
        intervals = Intervals(
            bounds=response.bounds,
            lower=at_knots.take(response.bounds.lower),
            upper=at_knots.take(response.bounds.upper),
            law=pilot.ties,
            loc_shocks=None if pilot.shocks is None else pilot.shocks.loc,
        )
    places = Places.of(response.bounds.middle(estimate.g), estimate.nodes)
    if summaries and takes_shortcut(len(response.order), weighting, options):
        assert intervals is not None and pilot.shocks is not None
        assert not isinstance(pilot.shocks.absorbed, Smoother)
        borders = response.marginal.position[estimate.chosen]
        few = thinning.thin(response, xp.concatenate([borders, borders + 1]))
        law, shocks = few.take((pilot.latent, pilot.shocks.loc))
        rows = _Rows(few.position, few.weighting, law, shocks, spread)
        resampler = _resampler(key, response, estimate, pilot, rows, options)[0]
        shortcut = Shortcut.of(resampler, intervals, pilot.shocks.absorbed, weighting)
        return Planned(shortcut, estimate, places, response)

    rows = _Rows(
        response.position,
        weighting,
        pilot.latent,
        None if pilot.shocks is None else pilot.shocks.loc,
        spread,
    )
    resampler, covariance = _resampler(key, response, estimate, pilot, rows, options)
    inflation = xp.ones((), estimate.g.dtype)
    if covariance is not None and intervals is not None and pilot.shocks is not None:
        inflation = _inflation(
            covariance, intervals, estimate.nodes, pilot.shocks.absorbed, weighting
        )
    bootstrap = Bootstrap(resampler, places, intervals, inflation, pilot.pool)
    return Planned(bootstrap, estimate, places, response)


class _Rows(NamedTuple):
    """The rows that get bootstrap weights."""

    position: Array
    weighting: Weighting
    latent: Any
    shocks: Array | Moves | None
    spread: Redistribution | None


def _resampler(
    key: Key, response: Response, estimate: Estimate, pilot: Pilot, rows: _Rows, options: Options
) -> tuple[Resampler, Array | None]:
    """And the covariance of its draws of g, where the pilot has shocks."""
    weight, chosen, nodes = rows.weighting.weight, estimate.chosen, estimate.nodes
    cdf: Shares | PublishedCdf
    censored = by_shares = None
    if rows.spread is not None:
        numbers = response.order[rows.position]
        censored = rows.spread.at_nodes(response, chosen, numbers, weight)
        cdf = Shares.from_above(censored.above, response.marginal.log_odds[chosen] > 0)
    elif options.refined:
        cdf = Shares.of_y(response, chosen, rows.position)
    else:
        cdf = PublishedCdf(response.order, response.marginal.position[chosen], rows.weighting.total)
    solve: Inversion | NewtonStep | None = None
    sensitivity = covariance = None
    if isinstance(cdf, Shares) and rows.shocks is not None and not options.fixed_g:
        near = Neighborhood.of(rows.latent, weight, nodes, cdf.upper)
        sensitivity = Sensitivity.of(near, rows.shocks, nodes)
        if censored is not None:
            by_shares = censored.by_weights / near.density[:, None]
            by_shocks = moved_sums(rows.shocks, censored.by_means, censored.by_log_scales)
            to_shocks = sensitivity.to_shocks + by_shocks / near.density[:, None]
            sensitivity = Sensitivity(to_shocks, sensitivity.own_sd)
        covariance = covariance_of_g(cdf, near, weight, by_shares)
        solve = None if options.fixed_x else NewtonStep.of(cdf, near, weight, nodes)
    if solve is None and not options.fixed_g:
        solve = Inversion(Table.of(rows.latent, weight), cdf)
    y_key, x_key, shock_key, tie_key = randomness.split(key, 4)
    resampler = Resampler(
        # The data are pairs, so the refined method gives x_i and y_i one weight.
        keys=Keys(y_key, None if options.refined else x_key, shock_key, tie_key),
        weighting=rows.weighting,
        solve=solve,
        estimate=nodes,
        log_odds=response.marginal.log_odds[chosen],
        sensitivity=sensitivity,
        weak=None if pilot.shocks is None else pilot.shocks.weak,
        influence=None if pilot.shocks is None else pilot.shocks.influence,
        options=options,
        by_shares=by_shares,
    )
    if sensitivity is not None and isinstance(rows.latent, UnitNormalLatent):
        held = stiffened(sensitivity.to_shocks, nodes, resampler.log_odds, rows.weighting.total)
        resampler = dataclasses.replace(
            resampler, sensitivity=Sensitivity(held, sensitivity.own_sd)
        )
    return resampler, covariance


def _inflation(
    covariance: Array,
    rows: Intervals,
    nodes: Array,
    absorbed: Array | Smoother,
    weighting: Weighting,
) -> Float[Array, ""]:
    """1 + the sum of squares that the noise in g adds to the residuals, over their degrees of freedom.

    z moves by B times the move of g at the nodes, and the regression absorbs a part of that.
    """
    law: NormalLatent = rows.law  # type: ignore[assignment]
    _, (lower,), (upper,) = rows.limits(nodes[:, None], None)
    z = normal.Interval.of((lower - law.loc) / law.scale, (upper - law.loc) / law.scale)
    root = weighting.root / law.scale
    B = group_matrix(
        len(nodes), *rows.lower.entries(root * z.by_a), *rows.upper.entries(root * z.by_b)
    )
    if isinstance(absorbed, Smoother):
        fitted, num_free = absorbed.fitted(B), absorbed.num_free
    else:
        constant = xp.full_like(root, 1) / xp.sqrt(weighting.total)
        columns = weighting.scale_rows(xp.column_stack([constant, absorbed]))
        fitted, num_free = B @ columns, (columns * columns).sum()
    added = ((B @ B.T - fitted @ fitted.T) * covariance).sum()
    return 1 + added / xp.maximum(weighting.total - num_free, 1)
