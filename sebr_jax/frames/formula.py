"""Fit any model from a formula and a data frame."""

from typing import TYPE_CHECKING, Any

import numpy as np

from sebr_jax.core import checks
from sebr_jax.core.tracing import in_float64
from sebr_jax.core.typing import Seed
from sebr_jax.frames.result import Result
from sebr_jax.interop.extras import require
from sebr_jax.models import registry

if TYPE_CHECKING:
    from sebr_jax.frames.encoding import Encoding


def fit(formula: str, frame: Any, model: str = "sblm", seed: Seed = 0, **options: Any) -> Result:
    """Fit a model to a pandas or Polars frame, in float64.

    Args:
        formula: Such as "wage ~ age + C(sector)" or "y ~ .". For `sbgp` the right side gives the
            locations, and after a bar a linear mean: "y ~ east + north | depth". The response
            may be a number, an ordered category, two labels, or a comparison such as I(y > 0).
        model: The name of a sampler, or of a baseline.
        **options: The sampler's own. For quantile regression, `tau` may list several levels.
    """
    pd, _ = require("pandas", "formula"), require("formulaic", "formula")
    from sebr_jax.frames import learning, reading

    sampler = registry.lookup(model)
    frame = reading.as_frame(frame)
    learned, data, rows = learning.learn(formula, frame)
    _check_parts(learned, sampler)
    y = learned.y(data, rows)
    if learned.response_levels and sampler.takes("y_type"):
        options = _for_levels(options, y)
    X, *mean = (
        pd.DataFrame(learned.matrix([part], data, rows), columns=part.names)
        for part in learned.covariates
    )
    variants = [options]
    if sampler.traits.quantile and np.ndim(options.get("tau", 0.5)):
        taus = sorted(
            {float(checks.as_scalar(each, "tau", float, upper=1)) for each in options["tau"]}
        )
        if not taus:
            raise ValueError("tau is empty; pass at least one level.")
        variants = [options | {"tau": tau} for tau in taus]
    posteriors = tuple(in_float64(sampler.function, seed, X, y, *mean, **each) for each in variants)
    return Result(posteriors, _encoding=learned, _data=data, num_dropped=len(frame) - len(data))


def _for_levels(options: dict[str, Any], y: np.ndarray) -> dict[str, Any]:
    """The paper's method has no levels, and only keeps to their range."""
    if options.get("y_type", "auto") not in ("auto", "levels"):
        raise ValueError(
            f"y_type is {options['y_type']!r}, but the response has levels. Leave y_type out, or "
            "make the response a number."
        )
    if options.get("method") == "paper":
        return {"support": (y.min(), y.max())} | options
    return options | {"y_type": "levels"}


def _check_parts(learned: "Encoding", sampler: registry.Sampler) -> None:
    if len(learned.covariates) > len(sampler.traits.covariates):
        raise ValueError(
            f"The formula {learned.formula!r} has too many parts. Only a Gaussian process takes "
            "a bar, as in 'y ~ locations | linear mean'."
        )
