"""How well Markov chains have mixed."""

import numpy as np

_LEAST_STEPS = 4
"""Diagnostics need chains of at least this many steps, since split R-hat needs two in each half."""


def chain_diagnostics(chains: np.ndarray) -> dict[str, np.ndarray]:
    """`ess` and `r_hat` of each column, from draws of shape (chains, steps, columns)."""
    from numpyro.diagnostics import effective_sample_size, split_gelman_rubin

    if chains.shape[1] < _LEAST_STEPS or not chains.size:
        return dict.fromkeys(("ess", "r_hat"), np.full(chains.shape[2], np.nan))
    chains = chains.astype(np.float64)
    with np.errstate(all="ignore"):  # a slope that never moves has neither
        ess, r_hat = effective_sample_size(chains), split_gelman_rubin(chains)
    return {"ess": np.where(ess > 0, ess, np.nan), "r_hat": r_hat}
