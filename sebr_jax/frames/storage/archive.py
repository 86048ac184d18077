"""One file per fit: a zip of `manifest.json` and NumPy arrays, without pickle.

The manifest describes a tree, whose records can only be those of `schema`.
"""

import dataclasses
import json
import math
import os
import zipfile
from pathlib import Path
from typing import Any

import jax
import numpy as np

from sebr_jax.core.files import atomic_write
from sebr_jax.frames.fitting.fitted import FrameFit, GroupFits
from sebr_jax.frames.storage.schema import FORMAT, VERSION, Layout, layouts, upgraded
from sebr_jax.posterior.fit import Posterior
from sebr_jax.transform.curve.deferred import Deferred, built

Saved = FrameFit | GroupFits | Posterior
_MANIFEST = "manifest.json"
_MOST_EXPANSION = 300
"""A file may unpack to this many times its size. At our level of compression, zeros give 229."""


def _describe(value: Any, records: dict[str, Layout], arrays: list[np.ndarray]) -> Any:
    def inner(each: Any) -> Any:
        return _describe(each, records, arrays)

    if isinstance(value, str):
        return str(value)
    if isinstance(value, np.ndarray | np.generic | jax.Array):
        arrays.append(np.asarray(value))
        return {"array": len(arrays) - 1}
    if value is None or isinstance(value, bool | int | float):
        return value
    if isinstance(value, list | tuple):
        return {type(value).__name__: [inner(each) for each in value]}
    if isinstance(value, dict):
        return {"dict": [[inner(key), inner(each)] for key, each in value.items()]}
    if isinstance(value, Deferred):
        return inner(built(value))
    if dataclasses.is_dataclass(value):
        tag = _tag_of(value, records)
        fields = records[tag].fields_of(value)
        return {"record": [tag, {name: inner(each) for name, each in fields.items()}]}
    columns = {
        name: (each.cat.codes.to_numpy(), list(each.cat.categories))
        if each.dtype == "category"
        else (each.to_numpy(), None)
        for name, each in value.items()
    }
    return {"frame": inner(columns)}


def _tag_of(value: Any, records: dict[str, Layout]) -> str:
    """The tag of a record's class, or of a base class with the same fields, as a `Result` has."""
    names = {each.name for each in dataclasses.fields(value) if each.metadata.get("stored", True)}
    for cls in type(value).__mro__:
        for tag, layout in records.items():
            if layout.cls is cls and names == set(layout.attributes.values()):
                return tag
    raise ValueError(
        f"A {type(value).__name__} cannot be saved: the file format has no place for it."
    )


def _build(node: Any, records: dict[str, Layout], version: int, archive: zipfile.ZipFile) -> Any:
    def inner(each: Any) -> Any:
        return _build(each, records, version, archive)

    if not isinstance(node, dict):
        return node
    ((kind, content),) = node.items()
    if kind == "array":
        with archive.open(f"{content}.npy") as file:
            array = np.lib.format.read_array(file, allow_pickle=False)
        # Earlier releases stored a name of type np.str_ as an array.
        return array.item() if array.dtype.kind == "U" and not array.ndim else array
    if kind == "dict":
        return {inner(key): inner(each) for key, each in content}
    if kind == "record":
        fields = {name: inner(each) for name, each in content[1].items()}
        tag, fields = upgraded(content[0], fields, version)
        return records[tag].build(fields)
    if kind == "frame":
        from sebr_jax.frames.columns.categories import from_codes
        from sebr_jax.frames.columns.reading import as_frame

        return as_frame(
            {
                name: values if levels is None else from_codes(values, levels)
                for name, (values, levels) in inner(content).items()
            }
        )
    return {"list": list, "tuple": tuple}[kind](map(inner, content))


def _checked_manifest(archive: zipfile.ZipFile, file_size: int) -> Any:
    """The manifest, once the sizes that the file declares are within the limit. No array is read."""
    declared = sum(member.file_size for member in archive.infolist())
    if declared > _MOST_EXPANSION * file_size:
        raise ValueError(
            f"it would unpack to {declared:,} bytes, and the limit is {_MOST_EXPANSION} times its "
            f"own {file_size:,}"
        )
    named = set()

    def check(node: dict[str, Any]) -> dict[str, Any]:
        if set(node) == {"array"}:
            member = archive.getinfo(f"{node['array']}.npy")
            if member.filename in named:
                raise ValueError(f"it names {member.filename} more than once")
            if _array_bytes(archive, member) > member.file_size:
                raise ValueError(f"{member.filename} declares more values than it holds")
            named.add(member.filename)
        return node

    return json.loads(archive.read(_MANIFEST), object_hook=check)


def _array_bytes(archive: zipfile.ZipFile, member: zipfile.ZipInfo) -> int:
    """The size that an array's header declares. Ours are short, so they have NumPy's version 1."""
    with archive.open(member) as file:
        np.lib.format.read_magic(file)
        shape, _, dtype = np.lib.format.read_array_header_1_0(file)
    return math.prod(shape) * max(dtype.itemsize, 1)


def save(fit: Saved, path: str | os.PathLike[str]) -> None:
    """Write a fit to one file. An existing file is replaced only once the new one is complete.

    Args:
        fit: A `Posterior`, a `Result` or a `GroupedResult`.
        path: The file to write. It will hold training data.
    """
    if not isinstance(fit, Saved):
        raise ValueError(
            f"save takes a fit and then a path, but its first argument is a {type(fit).__name__}."
        )
    with_formula, arrays = not isinstance(fit, Posterior), list[np.ndarray]()
    tree = _describe(fit, layouts(with_formula), arrays)
    manifest = {"format": FORMAT, "version": VERSION, "with_formula": with_formula, "fit": tree}
    with (
        atomic_write(Path(path)) as file,
        zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive,
    ):
        archive.writestr(_MANIFEST, json.dumps(manifest))
        for number, array in enumerate(arrays):
            with archive.open(f"{number}.npy", "w", force_zip64=True) as member:
                np.lib.format.write_array(member, array, allow_pickle=False)


def read(path: str | os.PathLike[str]) -> Saved:
    """The records in a file; `sebr_jax.load` makes a `Result` of a `FrameFit`."""
    with open(path, "rb") as file:
        try:
            with zipfile.ZipFile(file) as archive:
                manifest = _checked_manifest(archive, os.fstat(file.fileno()).st_size)
                if manifest["format"] != FORMAT:
                    raise ValueError(f"its format is {manifest['format']!r}")
                if manifest["version"] <= VERSION:
                    records = layouts(manifest["with_formula"])
                    fit = _build(manifest["fit"], records, manifest["version"], archive)
                    if archive.testzip() or not isinstance(fit, Saved):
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
