"""One file per fit: a zip of `manifest.json` and NumPy arrays, without pickle.

The manifest describes a tree. Its records can only be the classes listed here, and their tags and
field names are the format: to change one, raise VERSION and convert older trees in `read`.
Version 2 added fields to the encoding, whose defaults give the behaviour of version 1.
"""

import dataclasses
import json
import os
import zipfile
from pathlib import Path
from typing import Any

import jax
import numpy as np

from sebr_jax.baselines.power import PowerTransformation
from sebr_jax.core.columns import Columns
from sebr_jax.core.files import atomic_write
from sebr_jax.frames.fitted import FrameFit
from sebr_jax.frames.levels import Levels
from sebr_jax.frames.redundancy import Redundancy
from sebr_jax.interop.extras import require
from sebr_jax.models.assembly import LinearPredictor
from sebr_jax.models.gp.dense import DenseSolver
from sebr_jax.models.gp.kernels import Kernel
from sebr_jax.models.gp.predictors import FunctionPredictor, PluginPredictor
from sebr_jax.models.gp.process import Process
from sebr_jax.models.gp.sampler import ProcessPosterior
from sebr_jax.models.gp.vecchia import VecchiaSolver
from sebr_jax.models.importance import Proposal
from sebr_jax.models.quantile.sampler import QuantilePosterior
from sebr_jax.models.sparse.inclusion import SelectionPosterior
from sebr_jax.models.sparse.samplers import SubsetsPosterior
from sebr_jax.models.spline.basis import SplineBasis
from sebr_jax.models.spline.sampler import SplinePosterior
from sebr_jax.noise import LaplaceNoise, NormalNoise
from sebr_jax.posterior import Posterior
from sebr_jax.transform.ranks import Ranks
from sebr_jax.transform.transformation import KnotTransformation

FORMAT, VERSION = "sebr-jax-fit", 2
_MANIFEST = "manifest.json"
_RECORDS: dict[str, Any] = {
    "posterior": Posterior,
    "quantile_posterior": QuantilePosterior,
    "process_posterior": ProcessPosterior,
    "spline_posterior": SplinePosterior,
    "selection_posterior": SelectionPosterior,
    "subsets_posterior": SubsetsPosterior,
    "knots": KnotTransformation,
    "power": PowerTransformation,
    "normal_noise": NormalNoise,
    "laplace_noise": LaplaceNoise,
    "linear_predictor": LinearPredictor,
    "plugin_predictor": PluginPredictor,
    "function_predictor": FunctionPredictor,
    "columns": Columns,
    "spline_basis": SplineBasis,
    "process": Process,
    "kernel": Kernel,
    "dense_solver": DenseSolver,
    "vecchia_solver": VecchiaSolver,
    "proposal": Proposal,
    "ranks": Ranks,
}


def _records(with_formula: bool) -> dict[str, Any]:
    if not with_formula:
        return _RECORDS
    require("formulaic", "formula")
    from sebr_jax.frames.encoding import Encoding, Part

    return _RECORDS | {
        "result": FrameFit,
        "encoding": Encoding,
        "part": Part,
        "levels": Levels,
        "redundancy": Redundancy,
    }


def _describe(value: Any, tags: dict[Any, str], arrays: list[np.ndarray]) -> Any:
    def inner(each: Any) -> Any:
        return _describe(each, tags, arrays)

    if isinstance(value, np.ndarray | np.generic | jax.Array):
        arrays.append(np.asarray(value))
        return {"array": len(arrays) - 1}
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if isinstance(value, list | tuple):
        return {type(value).__name__: [inner(each) for each in value]}
    if isinstance(value, dict):
        return {"dict": [[inner(key), inner(each)] for key, each in value.items()]}
    if tag := tags.get(FrameFit if isinstance(value, FrameFit) else type(value)):
        fields = {each.name: inner(getattr(value, each.name)) for each in dataclasses.fields(value)}
        return {"record": [tag, fields]}
    columns = {
        name: (each.cat.codes.to_numpy(), list(each.cat.categories))
        if each.dtype == "category"
        else (each.to_numpy(), None)
        for name, each in value.items()
    }
    return {"frame": inner(columns)}


def _build(node: Any, records: dict[str, Any], archive: zipfile.ZipFile) -> Any:
    def inner(each: Any) -> Any:
        return _build(each, records, archive)

    if not isinstance(node, dict):
        return node
    ((kind, content),) = node.items()
    if kind == "array":
        with archive.open(f"{content}.npy") as file:
            return np.lib.format.read_array(file, allow_pickle=False)
    if kind == "dict":
        return {inner(key): inner(each) for key, each in content}
    if kind == "record":
        return records[content[0]](**{name: inner(each) for name, each in content[1].items()})
    if kind == "frame":
        from sebr_jax.frames.reading import as_frame, from_codes

        return as_frame(
            {
                name: values if levels is None else from_codes(values, levels)
                for name, (values, levels) in inner(content).items()
            }
        )
    return {"list": list, "tuple": tuple}[kind](map(inner, content))


def save(fit: FrameFit | Posterior, path: str | os.PathLike[str]) -> None:
    """Write a fit to one file. An existing file is replaced only once the new one is complete."""
    if not isinstance(fit, FrameFit | Posterior):
        raise ValueError(
            f"save takes a fit and then a path, but its first argument is a {type(fit).__name__}."
        )
    with_formula, arrays = isinstance(fit, FrameFit), list[np.ndarray]()
    tree = _describe(fit, {cls: tag for tag, cls in _records(with_formula).items()}, arrays)
    manifest = {"format": FORMAT, "version": VERSION, "with_formula": with_formula, "fit": tree}
    with (
        atomic_write(Path(path)) as file,
        zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive,
    ):
        archive.writestr(_MANIFEST, json.dumps(manifest))
        for number, array in enumerate(arrays):
            with archive.open(f"{number}.npy", "w", force_zip64=True) as member:
                np.lib.format.write_array(member, array, allow_pickle=False)


def read(path: str | os.PathLike[str]) -> FrameFit | Posterior:
    """The records in a file; `sebr_jax.load` makes a `Result` of a `FrameFit`."""
    with open(path, "rb") as file:
        try:
            with zipfile.ZipFile(file) as archive:
                manifest = json.loads(archive.read(_MANIFEST))
                if manifest["format"] != FORMAT:
                    raise ValueError(f"its format is {manifest['format']!r}")
                if manifest["version"] <= VERSION:
                    fit = _build(manifest["fit"], _records(manifest["with_formula"]), archive)
                    if archive.testzip() or not isinstance(fit, FrameFit | Posterior):
                        raise ValueError("its contents fail their check")
                    return fit
        except (ImportError, MemoryError):
            raise
        except Exception as error:  # a cut or edited archive fails in many ways
            raise ValueError(
                f"{path} is damaged, or is not a saved sebr-jax fit: {error}"
            ) from error
    raise ValueError(
        f"{path} has format version {manifest['version']}, which is newer than the {VERSION} that "
        "this release reads. Upgrade sebr-jax."
    )
