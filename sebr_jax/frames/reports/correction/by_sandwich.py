"""The correction of an odds or hazard ratio: slopes that take their spread from the rows' own scores."""

import dataclasses

import numpy as np

from sebr_jax.core import checks
from sebr_jax.engine import registry
from sebr_jax.frames.fitting.fitted import FrameFit, RowClusters
from sebr_jax.frames.fitting.problem import Problem


def obstacle_to_sandwich(result: FrameFit) -> str | None:
    options, sampler = result._options or {}, registry.lookup(result.model)
    is_held = options.get("fixed_x") or options.get("fixed_g") or options.get("approx") == "prior"
    obstacles = {
        f"a ratio or a latent effect of {result.model}": not (
            sampler.takes("cluster") and sampler.takes("noise")
        ),
        "a result from a file of format 1": result._seed is None,
        "a ratio under a stated prior": result.posterior._has_stated_prior,
        "a ratio under these options": result.posterior.method == "paper" or is_held,
        "a ratio under delayed entry, unless cluster= names the people": (
            result._encoding.is_late and not _has_sandwich(result)
        ),
        "a ratio with frequency weights": result._weights and not _has_sandwich(result),
    }
    return next((name for name, holds in obstacles.items() if holds), None)


def _has_sandwich(result: FrameFit) -> bool:
    is_survey = result._weights and result._weights.argument == "sampling_weights"
    return bool(result._clusters or is_survey)


def with_sandwich(result: FrameFit) -> FrameFit:
    """The same fit, with each row as a cluster of its own."""
    if _has_sandwich(result):
        return result
    assert result._options is not None
    assert result._seed is not None
    rows = result._training_rows()
    problem = Problem(
        encoding=result._encoding,
        data=result._data,
        rows=rows.index,
        matrices=result._encoding.by_part(rows.X),
        y=rows.y,
        weights=None,
        clusters=RowClusters(np.arange(result.num_rows), None),
        num_dropped=result.num_dropped,
        model=result.model,
        options=result._options,
        seed=result._seed,
    )
    # The fit has given its own warnings, and the user chose no clusters to be warned of.
    with checks.gathering_warnings():
        return dataclasses.replace(result, posteriors=problem.solve())
