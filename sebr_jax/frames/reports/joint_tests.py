"""One measure of evidence for each term of several columns, such as a factor or a spline.

With m and V the mean and covariance of a term's k coefficients over the draws, the Wald statistic
is W = mᵀV⁻¹m. V is itself estimated, from n independent draws or clusters, so W is referred to
Hotelling's law: W·(n − k)/(n − 1) is k times an F(k, n − k), which tends to χ²ₖ as n grows.
"""

from typing import Any

import numpy as np
import pandas as pd
from scipy.special import fdtrc

from sebr_jax.frames.fitting.fitted import FrameFit

TITLE = "Joint tests"
Terms = dict[str, np.ndarray]
"""The columns of θ that each term has."""


def terms_of(result: FrameFit) -> Terms:
    encoding, terms, start = result._encoding, {}, 0
    for part in result._linear_parts:
        numbers = np.arange(len(part.names))
        if part.levels or part.redundancy or len(part.names) > len(part.terms):
            numbers = encoding.terms_of_columns(part, result._data)
        for number in np.unique(numbers):
            name = encoding.label(":".join(part.terms[number]))
            terms[name] = start + np.flatnonzero(numbers == number)
        start += len(part.names)
    return terms


def wide_terms(result: FrameFit) -> Terms:
    """The terms that have more than one coefficient."""
    return {name: columns for name, columns in terms_of(result).items() if len(columns) > 1}


def table(fit: Any, terms: Terms, num_clusters: float) -> pd.DataFrame:
    index = pd.Index(list(terms), name="term")
    sizes = [len(columns) for columns in terms.values()]
    # A posterior with a point mass at zero is far from normal, and gives the evidence itself.
    if hasattr(fit, "included"):
        chances = [fit.included[:, columns].any(axis=1).mean() for columns in terms.values()]
        return pd.DataFrame({"df": sizes, "inclusion": chances}, index)
    ess = np.broadcast_to(fit.diagnostics.get("ess", np.inf), fit.theta.shape[1])
    tests = [
        _wald(fit.theta[:, columns], min(fit.num_draws, ess[columns].min(), num_clusters))
        for columns in terms.values()
    ]
    statistics, tails = np.transpose(tests)
    return pd.DataFrame({"df": sizes, "chi_square": statistics, "p_value": tails}, index)


def _wald(draws: np.ndarray, n: float) -> tuple[float, float]:
    """The statistic and its tail probability; NaN where the draws cannot give a covariance."""
    k, sd = draws.shape[1], draws.std(axis=0, ddof=min(len(draws) - 1, 1))
    if not (n > k and (sd > 0).all()):
        return np.nan, np.nan
    # Standardizing keeps columns of unlike units, such as raw powers, from spoiling the solve.
    z = draws.mean(axis=0) / sd
    statistic = z @ np.linalg.lstsq(np.corrcoef(draws.T), z)[0] * (n - k) / (n - 1)
    return statistic, fdtrc(k, n - k, statistic / k)


def notes(tests: pd.DataFrame | None) -> list[str]:
    if tests is None:
        return []
    if "inclusion" in tests:
        return [f"{TITLE}: inclusion is the chance that any of a term's columns is in the model."]
    lacking = " NaN means too few draws or clusters." if tests["p_value"].isna().any() else ""
    return [f"{TITLE}: Wald tests that all of a term's coefficients are zero.{lacking}"]
