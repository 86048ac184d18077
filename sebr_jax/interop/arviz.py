"""Export to ArviZ, 0.x or 1.x."""

from typing import TYPE_CHECKING, Any

import numpy as np

from sebr_jax.core.typing import Seed
from sebr_jax.interop.extras import require
from sebr_jax.interop.registry import in_float64

if TYPE_CHECKING:
    from sebr_jax.frames.result import Result

_G_LEVELS = np.linspace(0.1, 0.9, 9)


def to_arviz(result: "Result", seed: Seed) -> Any:
    az, fits = require("arviz", "arviz"), result.posteriors
    (X, y), _, _ = result._encode(None, with_response=True)
    response, at = (
        result._encoding.response.names[0],
        np.unique(np.quantile(y, _G_LEVELS, method="nearest")),
    )
    coords: dict[str, Any] = {
        "coefficient": result.coefficient_names,
        "g_at": at,
        "row": np.arange(len(y)),
    }
    by_tau = ["tau"] * (len(fits) > 1)
    if by_tau:
        coords["tau"] = [float(each.tau) for each in fits]

    def by_chain(draws: list[np.ndarray]) -> np.ndarray:
        return result.posterior._by_chain(np.stack(draws, axis=1) if len(draws) > 1 else draws[0])

    posterior = {"g": by_chain([in_float64(each.g, at) for each in fits])}
    if result.coefficient_names:
        posterior["theta"] = by_chain([each.theta for each in fits])
    # ArviZ shares dimensions between groups by name, so a response named like a parameter is renamed.
    response += "_observed" * (response in (*posterior, *coords, "chain", "draw"))
    groups = {
        "posterior": posterior,
        "posterior_predictive": {
            response: by_chain([in_float64(result.posterior.predict, seed, X)])
        },
        "observed_data": {response: y[:, 0]},
    }
    dims = {"theta": [*by_tau, "coefficient"], "g": [*by_tau, "g_at"]} | {response: ["row"]}
    if az.__version__.startswith("0."):
        return az.from_dict(**groups, coords=coords, dims=dims)
    return az.from_dict(groups, coords=coords, dims=dims)
