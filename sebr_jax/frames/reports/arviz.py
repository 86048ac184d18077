"""Export to ArviZ, 0.x or 1.x."""

from typing import Any

import numpy as np

from sebr_jax.core.extras import require
from sebr_jax.core.tracing import in_float64
from sebr_jax.core.typing import Seed
from sebr_jax.frames.fitting.fitted import FrameFit
from sebr_jax.frames.reports import additive_arviz
from sebr_jax.frames.reports.slope_scale import noise_name
from sebr_jax.transform.response.time_grid import finite_ends

_G_LEVELS = np.linspace(0.1, 0.9, 9)
"""g is exported at the deciles of y."""


def to_arviz(result: FrameFit, seed: Seed) -> Any:
    az = require("arviz", "arviz")
    is_tree = not az.__version__.startswith("0.")
    fits, levels, rows = result.posteriors, result._levels, result._training_rows()
    at = (
        levels.seen[:-1]
        if levels
        else np.unique(np.quantile(finite_ends(rows.y, rows.upper), _G_LEVELS, method="nearest"))
    )
    coords: dict[str, Any] = {
        "coefficient": result.coefficient_names,
        "g_at": [str(levels.labels[code]) for code in at] if levels else at,
        "row": np.arange(len(rows.y)),
    }
    by_tau = ["tau"] if len(fits) > 1 else []
    if by_tau:
        coords["tau"] = result._taus

    def by_chain(draws: list[np.ndarray]) -> np.ndarray:
        return result.posterior._by_chain(np.stack(draws, axis=1) if len(draws) > 1 else draws[0])

    if strata := result._encoding.strata:
        coords["stratum"] = strata
    laws = result._by_stratum.values() if strata else map(result._law, fits)
    g = by_chain([in_float64(law.g, at) for law in laws])
    posterior = {"g": g.reshape(*g.shape[:2], len(strata), -1) if strata else g}
    if result.coefficient_names:
        posterior["theta"] = by_chain([each.theta for each in fits])
    added = additive_arviz.variables(result)
    for name, variable in added.items():
        posterior[name] = by_chain([variable.draws])
        coords |= variable.coords
    response = additive_arviz.plain_name(result._response_name)
    # ArviZ shares dimensions between groups by name, so a response named like a parameter is renamed.
    if response in ("theta", *posterior, *coords, "chain", "draw"):
        response += "_observed"
    # ArviZ plots a response as discrete when it holds integers.
    dtype = int if levels else float
    given = {} if rows.entry is None else {"entry": rows.entry}
    predicted = by_chain([in_float64(result._law().predict, seed, rows.X, **given)])
    groups = {
        "posterior": posterior,
        "posterior_predictive": {response: predicted.astype(dtype)},
        "observed_data": {response: rows.y.astype(dtype)},
    }
    dims = {"theta": [*by_tau, "coefficient"], response: ["row"]}
    dims["g"] = ["stratum", "g_at"] if strata else [*by_tau, "g_at"]
    dims |= {name: list(variable.coords) for name, variable in added.items()}
    for name, values in rows.limits().items():
        groups["observed_data"][f"{response}_{name}"] = values
        dims[f"{response}_{name}"] = ["row"]
    if result._weights:
        groups["constant_data"] = {result._weights.argument: result._weights.values}
        dims[result._weights.argument] = ["row"]
    if is_tree:
        exported = az.from_dict(groups, coords=coords, dims=dims)
    else:
        exported = az.from_dict(**groups, coords=coords, dims=dims)
    if noise := noise_name(result.posterior):
        exported["posterior"].attrs["noise"] = noise
    if levels:
        for group in ("posterior_predictive", "observed_data"):
            exported[group][response].attrs["levels"] = [str(label) for label in levels.labels]
    return exported
