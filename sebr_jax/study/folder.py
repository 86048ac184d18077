"""A study on disk: `study.json`, and one `batch-*.npz` for each finished batch."""

import json
import os
from pathlib import Path
from typing import Any

import numpy as np

from sebr_jax.core.checks import warn
from sebr_jax.core.files import PARTIAL, atomic_write
from sebr_jax.study.rows import Batch, Rows, tabulate
from sebr_jax.study.settings import Setting, canonical, checked_settings

FORMAT, VERSION = "sebr-jax-study", 1
_MANIFEST = "study.json"
_RESULT = "result:"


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


def _read_batches(folder: Path, settings: list[Setting], set_aside: bool = False) -> list[Batch]:
    numbers, batches = {canonical(setting): i for i, setting in enumerate(settings)}, []
    for path in sorted(folder.glob("batch-*.npz")):
        try:
            with path.open("rb") as file, np.load(file, allow_pickle=False) as stored:
                results = {
                    n.removeprefix(_RESULT): stored[n] for n in stored if n.startswith(_RESULT)
                }
                batches.append(
                    Batch(numbers[str(stored["setting"])], stored["replicates"], results)
                )
        except Exception as error:  # a cut or corrupt archive fails in many ways
            warn(
                f"{path} is damaged ({error}) and is passed over; run_study computes its rows again."
            )
            if set_aside:
                path.replace(path.with_suffix(".damaged"))
    return batches


class Folder:
    """The folder of one study. Opening it for another study is an error."""

    def __init__(
        self, path: str | os.PathLike[str], settings: list[Setting], identity: dict[str, Any]
    ) -> None:
        self.path, self.settings = Path(path), settings
        self.path.mkdir(parents=True, exist_ok=True)
        if all(entry.name.endswith(PARTIAL) for entry in self.path.iterdir()):
            manifest = {"format": FORMAT, "version": VERSION, **identity, "settings": settings}
            with atomic_write(self.path / _MANIFEST) as file:
                file.write(json.dumps(manifest, indent=1).encode())
        stored = _read_manifest(self.path)
        different = [name for name, value in identity.items() if stored.get(name) != value]
        if set(map(canonical, stored["settings"])) != set(map(canonical, settings)):
            different.append("settings")
        if different:
            raise ValueError(
                f"{self.path} holds a different study (not the same {', '.join(different)}). "
                "Choose another folder for out, or read this one with load_study."
            )
        self._numbers = {canonical(each): i for i, each in enumerate(stored["settings"])}

    def read(self) -> list[Batch]:
        return _read_batches(self.path, self.settings, set_aside=True)

    def write(self, batch: Batch) -> None:
        setting, (first, last) = canonical(self.settings[batch.setting]), batch.replicates[[0, -1]]
        results: Any = {_RESULT + name: values for name, values in batch.results.items()}
        name = f"batch-{self._numbers[setting]:04}-{first:08}-{last:08}.npz"
        with atomic_write(self.path / name) as file:
            np.savez(file, setting=setting, replicates=batch.replicates, **results)


def load_study(path: str | os.PathLike[str]) -> Rows:
    """The rows that `run_study` has written to a folder so far."""
    settings = checked_settings(_read_manifest(Path(path))["settings"])
    return tabulate(settings, _read_batches(Path(path), settings))
