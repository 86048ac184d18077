"""Open a saved fit as the class that users know."""

import dataclasses
import os
from collections.abc import Callable
from typing import Any

from sebr_jax.frames.fitting.fitted import FrameFit, GroupFits
from sebr_jax.frames.groups.grouped import GroupedResult
from sebr_jax.frames.result import Result
from sebr_jax.frames.storage import archive
from sebr_jax.models.user.posterior import NumPyroPosterior, with_model


def load(path: str | os.PathLike[str], *, model: Callable[..., object] | None = None) -> Any:
    """Read what `save` or `Result.save` wrote. No code from the file is run.

    Args:
        path: The file to read.
        model: For a fit of `from_numpyro`, the function that was fitted, which a file cannot hold.

    Returns:
        The `Posterior`, `Result` or `GroupedResult` that was saved.
    """
    fit = archive.read(path)
    if isinstance(fit, NumPyroPosterior):
        return with_model(fit, model)
    if model is not None:
        raise ValueError(
            f"{path} is not a fit of from_numpyro, so it takes no model; leave that out."
        )
    if isinstance(fit, GroupFits):
        results = {label: Result(**_fields(each)) for label, each in fit._fits.items()}
        return GroupedResult(**_fields(dataclasses.replace(fit, _fits=results)))
    return Result(**_fields(fit)) if isinstance(fit, FrameFit) else fit


def _fields(record: Any) -> dict[str, Any]:
    return {each.name: getattr(record, each.name) for each in dataclasses.fields(record)}
