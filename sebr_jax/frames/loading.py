"""Open a saved fit as the class that users know."""

import dataclasses
import os
from typing import Any

from sebr_jax.frames.fitting.fitted import FrameFit, GroupFits
from sebr_jax.frames.groups.grouped import GroupedResult
from sebr_jax.frames.result import Result
from sebr_jax.frames.storage import archive


def load(path: str | os.PathLike[str]) -> Any:
    """Read what `save` or `Result.save` wrote. No code from the file is run.

    Args:
        path: The file to read.

    Returns:
        The `Posterior`, `Result` or `GroupedResult` that was saved.
    """
    fit = archive.read(path)
    if isinstance(fit, GroupFits):
        results = {label: Result(**_fields(each)) for label, each in fit._fits.items()}
        return GroupedResult(**_fields(dataclasses.replace(fit, _fits=results)))
    return Result(**_fields(fit)) if isinstance(fit, FrameFit) else fit


def _fields(record: Any) -> dict[str, Any]:
    return {each.name: getattr(record, each.name) for each in dataclasses.fields(record)}
