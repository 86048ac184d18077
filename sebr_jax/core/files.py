"""Write a file completely or not at all."""

import contextlib
import errno
import os
import stat
import uuid
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

_NEW_FILE_MODE = 0o666
"""A new file gets the permissions that `open` asks for by default, which the umask then narrows."""
_OWNER_ONLY = 0o600
_ANY_WRITER = stat.S_IWUSR | stat.S_IWGRP | stat.S_IWOTH


@contextlib.contextmanager
def atomic_write(path: Path) -> Iterator[BinaryIO]:
    """A file that takes the place of `path` once it is complete.

    As with `open`, a symbolic link is followed, and an existing file keeps its permissions.
    """
    try:
        with _replacing(path) as file:
            yield file
    except OSError as error:
        if error.filename is None:
            raise
        # The system would name the partial file or a link's target, which the user never typed.
        raise OSError(error.errno, error.strerror, os.fspath(path)) from None


@contextlib.contextmanager
def _replacing(path: Path) -> Iterator[BinaryIO]:
    target = Path(os.path.realpath(path))
    if not target.parent.is_dir():
        raise FileNotFoundError(f"Cannot write {path}: the folder {target.parent} does not exist.")
    old = _existing_file(target)
    # Whoever opens a file keeps access to it, so it must be private from the start.
    mode = _NEW_FILE_MODE if old is None else _OWNER_ONLY
    partial = target.with_name(f".{uuid.uuid4().hex}.partial")
    try:
        with open(partial, "xb", opener=lambda name, flags: os.open(name, flags, mode)) as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        if old is not None:
            _copy_permissions(old, partial)
        os.replace(partial, target)
    finally:
        partial.unlink(missing_ok=True)


def _existing_file(path: Path) -> os.stat_result | None:
    try:
        status = path.stat()
    except FileNotFoundError:
        return None
    if stat.S_ISDIR(status.st_mode):
        raise IsADirectoryError(f"Cannot write {path}: it is a folder. Name a file inside it.")
    if not stat.S_ISREG(status.st_mode):
        raise OSError(f"Cannot write {path}: it is a pipe or a device, not a regular file.")
    # A rename asks only the folder. And root may open anything, so the mode is read too.
    if not status.st_mode & _ANY_WRITER:
        raise PermissionError(errno.EACCES, "The file is read-only", path)
    os.close(os.open(path, os.O_WRONLY))
    return status


def _copy_permissions(old: os.stat_result, path: Path) -> None:
    mode = stat.S_IMODE(old.st_mode)
    new = path.stat()
    if new.st_gid != old.st_gid:
        try:
            os.chown(path, -1, old.st_gid)
        except OSError:
            mode &= ~stat.S_IRWXG  # those rights were meant for another group
    with contextlib.suppress(PermissionError):  # some file systems have no modes to set
        path.chmod(mode)
    if new.st_uid != old.st_uid:
        with contextlib.suppress(OSError):  # only an administrator may give a file away
            os.chown(path, old.st_uid, -1)
