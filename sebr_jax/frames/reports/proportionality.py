"""Whether each term's slope is the same at every level of y: the table, and the summary's note on it."""

from typing import Any

import jax
import numpy as np
import pandas as pd

from sebr_jax.core import checks
from sebr_jax.engine import registry
from sebr_jax.frames.fitting.fitted import FrameFit
from sebr_jax.frames.reports import joint_tests
from sebr_jax.models.linear.varying_slopes import Test, VaryingSlopes, varying_slopes
from sebr_jax.transform.response.observations import Inputs, read_data

_MOST_ROWS, _SUMMARY_ROWS = 100_000, 5_000
"""The table and the summary use at most this many rows, sampled at random.
That many show any change that matters, and a summary must stay quick."""
_SUMMARY_COLUMNS = 40
"""The summary makes no test with more columns than this, since the work grows as their square."""
_FALSE_ALARMS = 0.05
"""If the model is right, the chance that a summary names any term is at most this."""


def obstacle_to(result: FrameFit) -> str | None:
    """What leaves this fit without the test."""
    structure = result._structure
    obstacles = {
        f"{result.model}; use sblm or sbam": not registry.lookup(result.model).takes("noise"),
        "a fit with group effects; fit sblm with cluster= in their place": bool(structure.groups),
        "a fit with a spread": bool(structure.spread or structure.smooths_of(spread=True)),
        "a fit with strata; check each stratum's own fit": bool(result._encoding.strata),
        "a fit with delayed entry": result._encoding.is_late,
        "a fit with no slopes": not result.coefficient_names,
    }
    return next((name for name, holds in obstacles.items() if holds), None)


def expansion(result: FrameFit, most_rows: int = _MOST_ROWS) -> VaryingSlopes:
    """It rests on the data alone, with a stated prior left out and each smooth term unpenalized."""
    if obstacle := obstacle_to(result):
        raise ValueError(f"Proportionality cannot be checked for {obstacle}.")
    n, count = result.num_rows, len(result.coefficient_names)
    chosen = np.sort(np.random.default_rng(0).choice(n, min(n, most_rows), replace=False))
    rows = result._encode(result._data.iloc[chosen], result._data.index[chosen], with_response=True)
    given: dict[str, Any] = (
        {result._weights.argument: result._weights.values[chosen]} if result._weights else {}
    )
    if result._clusters:
        given["cluster"] = result._clusters.codes[chosen]
    # The fit has given these warnings already.
    with jax.enable_x64(True), checks.gathering_warnings():
        X = _independent(rows.X[:, :count], _smooth_columns(result, rows.X))
        data = read_data(Inputs({"X": X}, rows.y, upper=rows.upper, **given))
        upper = rows.y if rows.upper is None else rows.upper
        found = varying_slopes(data, upper, count, result.posterior._noise)
    if len(found.y) < 2:
        raise ValueError(f"{result._response_name} has two levels, so there is only one slope.")
    return found


def _smooth_columns(result: FrameFit, X: np.ndarray) -> np.ndarray:
    return (
        np.asarray(result.posterior._predictor.smooth_columns(X))
        if result._traits.terms
        else X[:, :0]
    )


def _independent(*parts: np.ndarray) -> np.ndarray:
    """Side by side, with ones for a column that these rows do not determine, which a fit then ignores."""
    from sebr_jax.frames.design.redundancy import dependent_columns

    X = np.hstack(parts)
    constant = np.ptp(X, axis=0) == 0
    return np.where(constant | dependent_columns(X, np.flatnonzero(~constant)), 1, X)


def table(result: FrameFit, most_rows: int = _MOST_ROWS) -> pd.DataFrame:
    found, terms = expansion(result, most_rows), joint_tests.terms_of(result)
    tests = [found.test(columns) for columns in terms.values()]
    return pd.DataFrame(tests, pd.Index(list(terms), name="term"), Test._fields)


def notes(result: FrameFit) -> list[str]:
    too_wide = len(result.coefficient_names) > _SUMMARY_COLUMNS
    if obstacle_to(result) or too_wide or not result.posterior.ok:
        return []
    try:
        p = table(result, _SUMMARY_ROWS)["p_value"]
    except ValueError:
        return []  # y has two levels, or the rows are too few for the unpenalized columns
    if not len(failed := p[p < _FALSE_ALARMS / len(p)].sort_values()):
        return []
    listed = ", ".join(f"{name} (p = {each:.1g})" for name, each in failed.items())
    return [
        f"NOT PROPORTIONAL: the slope changes with {result._response_name} for {listed}. Such a "
        "coefficient is an average over its levels; see plot('slopes'). Try another noise=, a "
        "spread= or strata(), or report effect(robust=True), whose correction does not need one slope."
    ]
