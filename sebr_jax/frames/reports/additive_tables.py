"""The tables of an additive fit: its smooth terms, group sds and spread, and each level's effects."""

import itertools
from typing import Any

import numpy as np
import pandas as pd

from sebr_jax.core.tracing import in_float64
from sebr_jax.frames.fitting.fitted import FrameFit
from sebr_jax.frames.reports.draw_statistics import statistics_of
from sebr_jax.frames.syntax.roles import GroupTerm


def level_labels(result: FrameFit, number: int, group: GroupTerm) -> pd.Index:
    """The labels of a factor's levels that the fit has seen."""
    cells = [group.cells[code] for code in np.asarray(result.posterior.group_codes(number))]
    labels = [cell[0] if len(cell) == 1 else ":".join(map(str, cell)) for cell in cells]
    return pd.Index(labels, name=group.name)


def variance_draws(result: FrameFit) -> tuple[list[tuple[str, str]], np.ndarray]:
    """Each factor's sds and then its correlations, as (factor, parameter) and a column of draws."""
    fit, names, columns = result.posterior, [], []
    for number, group in enumerate(result._structure.groups):
        names += [(group.name, f"sd({effect})") for effect in group.effects]
        columns.append(fit.group_sd[number])
        for (i, first), (j, second) in itertools.combinations(enumerate(group.effects), 2):
            names.append((group.name, f"cor({first}, {second})"))
            columns.append(fit.group_correlation[number][:, i, j])
    return names, np.column_stack([fit.theta[:, :0], *columns])


def blocks(result: FrameFit, level: float) -> dict[str, pd.DataFrame]:
    """What a summary shows beside the slopes."""
    structure, fit, tables = result._structure, result.posterior, {}
    if smooths := structure.smooths_of(spread=False):
        index = pd.Index([each.name for each in smooths], name="term")
        tables["Smooth terms"] = pd.DataFrame({"edf": fit.edf}, index)
    if structure.groups:
        names, draws = variance_draws(result)
        table = statistics_of(
            draws, pd.MultiIndex.from_tuples(names, names=["factor", "parameter"]), level
        )
        counts = {each.name: len(fit.group_codes(n)) for n, each in enumerate(structure.groups)}
        table.insert(0, "levels", [counts[factor] for factor, _ in names])
        table.insert(2, "median", np.median(draws, axis=0))
        tables["Group sds"] = table
    if structure.spread:
        table = statistics_of(
            fit.delta, pd.Index(list(structure.spread), name="coefficient"), level
        )
        tables["Spread"] = table.assign(prob_positive=(fit.delta > 0).mean(axis=0))
    if smooths := structure.smooths_of(spread=True):
        index = pd.Index([each.name for each in smooths], name="term")
        tables["Smooth terms of the spread"] = pd.DataFrame({"edf": fit.spread_edf}, index)
    return tables


def notes(result: FrameFit) -> list[str]:
    structure, lines = result._structure, []
    if structure.smooths:
        lines.append("edf: effective degrees of freedom; a straight line has 1. See plot('terms').")
    if any(each.term.among for each in structure.smooths):
        lines.append(
            "Beside a common curve, a level's curve is its departure, with an edf near 0 if it has none."
        )
    for name in dict.fromkeys(each.times for each in structure.smooths if each.times):
        lines.append(f"The slope of {name} varies, and its coefficient is the mean over the rows.")
    if structure.spread or structure.smooths_of(spread=True):
        lines.append(
            "Spread: a coefficient is the change per unit in the log of the noise sd. The latent "
            "scale's unit is that sd with the spread's terms at their means."
        )
    return lines


def effect_draws(result: FrameFit, factor: Any) -> tuple[pd.Index, list[str], np.ndarray]:
    """A factor's levels, its effects, and their draws, from all the terms that it has."""
    groups = result._structure.groups
    names = list(dict.fromkeys(each.name for each in groups))
    if not names:
        raise ValueError("This fit has no group effects; add a term such as (1 | clinic).")
    if factor is None and len(names) == 1:
        factor = names[0]
    if factor not in names:
        raise ValueError(f"factor must be one of {names}, not {factor!r}.")
    own = {number: each for number, each in enumerate(groups) if each.name == factor}
    draws = [in_float64(result.posterior.group_effects, number) for number in own]
    effects = [effect for each in own.values() for effect in each.effects]
    return level_labels(result, *next(iter(own.items()))), effects, np.concatenate(draws, axis=2)


def group_effects(result: FrameFit, factor: Any, level: float) -> pd.DataFrame:
    levels, effects, draws = effect_draws(result, factor)
    index = levels
    if len(effects) > 1:
        index = pd.MultiIndex.from_product([levels, effects], names=[levels.name, "effect"])
    return statistics_of(draws.reshape(len(draws), -1), index, level)
