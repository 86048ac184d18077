"""A study on disk: `study.json`, and one `batch-*.npz` for each finished batch."""

import importlib
import json
import os
from pathlib import Path
from typing import Any

import numpy as np

from sebr_jax.core.checks import warn
from sebr_jax.core.files import atomic_write
from sebr_jax.study.rows import Batch, Rows, tabulate
from sebr_jax.study.settings import Setting, canonical, checked_settings

FORMAT, VERSION = "sebr-jax-study", 1
_MANIFEST = "study.json"
_RESULT = "result:"
_WRITER = "library_version"
_UNRECORDED_WRITER = "0.1.0"
"""A file that names no version was written by this release, the only one that did not record it."""
_SYSTEM_ENTRIES = {"desktop.ini", "thumbs.db", "ehthumbs.db", "icon\r", "lost+found", "@eadir"}
"""What file managers and file systems leave in a folder, besides hidden files."""


def _library_version() -> str:
    # Read when needed: the package sets it only after it has imported this module.
    return importlib.import_module("sebr_jax").__version__


def _is_unused(folder: Path) -> bool:
    names = (entry.name.lower() for entry in folder.iterdir())
    return all(name.startswith(".") or name in _SYSTEM_ENTRIES for name in names)


def _read_manifest(folder: Path) -> dict[str, Any]:
    try:
        manifest = json.loads((folder / _MANIFEST).read_text(encoding="utf-8"))
        kind, version, _ = manifest["format"], int(manifest["version"]), manifest["settings"]
    except (OSError, ValueError, KeyError, TypeError) as error:
        raise ValueError(
            f"{folder} is not a study folder, or its {_MANIFEST} is damaged ({error})."
        ) from error
    if kind != FORMAT or version > VERSION:
        raise ValueError(
            f"{folder} has the format {kind!r}, version {version}; this release reads {FORMAT!r} "
            f"up to version {VERSION}. Upgrade sebr-jax."
        )
    return manifest


def _read_batch(path: Path, numbers: dict[str, int]) -> tuple[Batch, str]:
    with path.open("rb") as file, np.load(file, allow_pickle=False) as stored:
        results = {n.removeprefix(_RESULT): stored[n] for n in stored if n.startswith(_RESULT)}
        batch = Batch(numbers[str(stored["setting"])], stored["replicates"], results)
        return batch, str(stored.get(_WRITER, _UNRECORDED_WRITER))


def _read_batches(
    folder: Path, settings: list[Setting], set_aside: bool = False
) -> tuple[list[Batch], set[str]]:
    """The batches, and the versions of the library that wrote them."""
    numbers = {canonical(setting): i for i, setting in enumerate(settings)}
    batches, writers = [], set()
    for path in sorted(folder.glob("batch-*.npz")):
        try:
            batch, writer = _read_batch(path, numbers)
        except Exception as error:  # a cut or corrupt archive fails in many ways
            warn(
                f"{path} is damaged ({error}) and is passed over; run_study computes its rows again."
            )
            if set_aside:
                path.replace(path.with_suffix(".damaged"))
        else:
            batches.append(batch)
            writers.add(writer)
    return batches, writers


class Folder:
    """The folder of one study. Opening it for another study is an error."""

    def __init__(
        self, path: str | os.PathLike[str], settings: list[Setting], identity: dict[str, Any]
    ) -> None:
        self.path, self.settings = Path(path), settings
        self.path.mkdir(parents=True, exist_ok=True)
        if _is_unused(self.path):
            header = {"format": FORMAT, "version": VERSION, _WRITER: _library_version()}
            manifest = header | identity | {"settings": settings}
            with atomic_write(self.path / _MANIFEST) as file:
                file.write(json.dumps(manifest, indent=1).encode())
        stored = _read_manifest(self.path)
        different = [name for name, value in identity.items() if stored.get(name) != value]
        if set(map(canonical, stored["settings"])) != set(map(canonical, settings)):
            different.append("settings")
        if "seed" in different and stored.get("seed", [])[:2] == identity["seed"][:2]:
            different[different.index("seed")] = "share_keys"
        if different:
            raise ValueError(
                f"{self.path} holds a different study (not the same {', '.join(different)}). "
                "Choose another folder for out, or read this one with load_study."
            )
        self._numbers = {canonical(each): i for i, each in enumerate(stored["settings"])}
        self._creator = str(stored.get(_WRITER, _UNRECORDED_WRITER))

    def read(self) -> list[Batch]:
        batches, writers = _read_batches(self.path, self.settings, set_aside=True)
        others = (writers | {self._creator}) - {_library_version()}
        if others:
            warn(
                f"{self.path} was written by sebr-jax {' and '.join(sorted(others))}, and this is "
                f"{_library_version()}. A seed may give other draws in another version, so the "
                "rows may be mixed. Choose a new folder for out to compute them all with this one."
            )
        return batches

    def write(self, batch: Batch) -> None:
        setting, (first, last) = canonical(self.settings[batch.setting]), batch.replicates[[0, -1]]
        arrays: Any = {_RESULT + name: values for name, values in batch.results.items()}
        arrays[_WRITER] = _library_version()
        name = f"batch-{self._numbers[setting]:04}-{first:08}-{last:08}.npz"
        with atomic_write(self.path / name) as file:
            np.savez(file, setting=setting, replicates=batch.replicates, **arrays)


def load_study(path: str | os.PathLike[str]) -> Rows:
    """The rows that `run_study` has written to a folder so far.

    Args:
        path: The folder that was given as `out`.

    Returns:
        Columns as NumPy arrays, as from `run_study`.
    """
    settings = checked_settings(_read_manifest(Path(path))["settings"])
    batches, _ = _read_batches(Path(path), settings)
    return tabulate(settings, batches)
