"""The columns that every table of parameters begins with."""

import numpy as np
import pandas as pd

from sebr_jax.core.tracing import in_float64
from sebr_jax.posterior.scores import hpd_interval


def statistics(draws: np.ndarray, level: float) -> dict[str, np.ndarray]:
    lower, upper = in_float64(hpd_interval, draws, level)
    sd = draws.std(axis=0, ddof=min(len(draws) - 1, 1))
    return {"mean": draws.mean(axis=0), "sd": sd, "hpd_lower": lower, "hpd_upper": upper}


def statistics_of(draws: np.ndarray, index: pd.Index, level: float) -> pd.DataFrame:
    return pd.DataFrame(statistics(draws, level), index)
