"""Warn of a corrected average that rests on few rows, or extrapolates from them."""

import itertools

import numpy as np

from sebr_jax.core import checks
from sebr_jax.frames.reports.correction.averages import Averages

_FEW_ROWS = 5
"""An average whose effective number of rows is below this is hardly measured, and gets a warning."""
_LEAST_EFFICIENCY = 0.4
"""An average gets a warning if it is worth less than this share of the rows at its value,
as when the other covariates predict which rows those are."""
_MOST_EXTRAPOLATION = 2.5
"""An average gets a warning if its weights α have Σ|α| above this.
That sum is 1 for an average of rows, and this large 3 sd from the mean of a normal x."""


def warn_of_overlap(averages: Averages, shown: list[str]) -> None:
    """Name the first such value."""
    population = averages.patterns.population
    name = averages.sample.fit._encoding.label(averages.patterns.alias)
    for value, group in itertools.product(range(len(shown)), range(len(averages.rows))):
        is_lacking = group in averages.borrowers and name not in population.by
        if is_lacking or _is_wild(averages, value, group):
            label = ", ".join(map(str, population.labels[group]))
            where = f" in the group {label}" if label else ""
            what = f"these values of {name}" if is_lacking else f"{name} = {shown[value]}"
            checks.warn(
                f"The data barely overlap {what}{where}: few fitted rows have such a value "
                "with covariates like the others'. Its corrected effect may be wild. Compare "
                "values that more rows have, or trust the model with robust=False."
            )
            return


def _is_wild(averages: Averages, value: int, group: int) -> bool:
    d, (rows, residuals, _) = averages.at[value][group].d, averages.regressed[group]
    arm = rows[averages.column[rows] == averages.values[value]]
    weights, copies = averages.sample.weights[arm], averages.sample.copies[arm]
    size = weights.sum() ** 2 / (weights**2 / copies).sum() if len(arm) else 0
    if 1 / averages.squares(d, group) < max(_FEW_ROWS, _LEAST_EFFICIENCY * size):
        return True
    return np.abs(residuals.regression.representer(d)).sum() > _MOST_EXTRAPOLATION
