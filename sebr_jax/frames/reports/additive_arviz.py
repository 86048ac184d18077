"""The draws that an additive fit adds to its export."""

import re
from typing import Any, NamedTuple

import numpy as np

from sebr_jax.frames.fitting.fitted import FrameFit
from sebr_jax.frames.reports.additive_grids import on_grid

_CURVE_POINTS = 25


class Variable(NamedTuple):
    draws: np.ndarray
    coords: dict[str, Any]
    """The coordinates of the axes after the draws."""


def variables(result: FrameFit) -> dict[str, Variable]:
    from sebr_jax.frames.reports import additive_tables as tables

    structure, fit, found = result._structure, result.posterior, {}
    if structure.spread:
        found["delta"] = Variable(fit.delta, {"spread_coefficient": list(structure.spread)})
    if structure.groups:
        names, draws = tables.variance_draws(result)
        labels = [f"{factor}: {parameter}" for factor, parameter in names]
        found["group_sd"] = Variable(draws, {"group_parameter": labels})
    for factor in dict.fromkeys(each.name for each in structure.groups):
        levels, effects, draws = tables.effect_draws(result, factor)
        name = plain_name(factor)
        coords = {f"{name}_level": [str(each) for each in levels], f"{name}_effect": effects}
        found[f"{name}_effects"] = Variable(draws, coords)
    X = result._training_rows().X if structure.smooths else np.empty((0, 0))
    for in_spread in (False, True):
        for number, smooth in enumerate(structure.smooths_of(in_spread)):
            axes, draws = on_grid(result, number, smooth, smooth.values(X), _CURVE_POINTS)
            name = plain_name(f"spread_{smooth.name}" if in_spread else smooth.name)
            sides = ["at"] if len(axes) == 1 else list(map(plain_name, smooth.part.names))
            grid = {f"{name}_{side}": at for side, at in zip(sides, axes, strict=True)}
            found[name] = Variable(draws, grid)
    return found


def plain_name(name: str) -> str:
    """The name without slashes, which separate the groups of a tree or a netCDF file."""
    return re.sub(r"\s*/+\s*", " per ", name).strip()
