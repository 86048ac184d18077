import contextlib
import os
import stat
import tempfile
from pathlib import Path

import pytest

import sebr_jax as sj
from sebr_jax.core.files import atomic_write
from tests.support import ROOT

pytestmark = pytest.mark.skipif(os.name != "posix", reason="needs POSIX modes and links")


def write(path, content=b"new"):
    with atomic_write(path) as file:
        file.write(content)


def mode(path):
    return stat.S_IMODE(path.stat().st_mode)


@pytest.fixture
def old(tmp_path):
    path = tmp_path / "fit"
    path.write_bytes(b"old")
    return path


@pytest.mark.parametrize("wanted", [0o600, 0o640, 0o666, 0o200], ids=oct)
def test_a_file_keeps_its_mode_and_is_private_until_complete(wanted, old):
    old.chmod(wanted)
    with atomic_write(old) as file:
        file.write(b"new")
        assert stat.S_IMODE(os.fstat(file.fileno()).st_mode) == 0o600
    assert (old.read_bytes(), mode(old)) == (b"new", wanted)


def test_a_read_only_file_is_refused_by_the_path_given_even_to_root(old):
    old.chmod(0o444)
    link = old.with_name("latest")
    link.symlink_to(old.name)
    with pytest.raises(PermissionError, match="read-only") as caught:
        sj.load(ROOT / "tests" / "fixtures" / "fits-v1" / "blm.sebr").save(link)
    assert (caught.value.filename, old.read_bytes()) == (str(link), b"old")
    assert len(list(old.parent.iterdir())) == 2


@contextlib.contextmanager
def without_privileges():
    """Root may write anything, so it stands down to a user who owns nothing."""
    user = os.geteuid()
    os.seteuid(user or 65534)
    try:
        yield
    finally:
        os.seteuid(user)


@pytest.mark.parametrize(
    ("folder_mode", "file_mode"), [(0o777, 0o420), (0o555, 0o666)], ids=["file", "folder"]
)
def test_what_only_others_may_write_is_refused_by_the_path_given(folder_mode, file_mode):
    # Another user could not enter pytest's own folder.
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "fit"
        path.write_bytes(b"old")
        with contextlib.suppress(OSError):
            os.chown(path, -1, 5678)
        path.chmod(file_mode)
        path.parent.chmod(folder_mode)
        with without_privileges(), pytest.raises(PermissionError) as caught:
            write(path)
        assert (caught.value.filename, path.read_bytes()) == (str(path), b"old")


def test_a_new_file_gets_the_usual_mode(old):
    write(old.with_name("other"))
    assert mode(old.with_name("other")) == mode(old)


@pytest.fixture
def foreign(old):
    try:
        os.chown(old, 1234, 5678)
    except OSError:
        pytest.skip("needs the right to give a file away")
    old.chmod(0o640)
    return old


def test_a_file_keeps_its_owner_and_group(foreign):
    write(foreign)
    assert (foreign.stat().st_uid, foreign.stat().st_gid, mode(foreign)) == (1234, 5678, 0o640)


def test_one_groups_rights_do_not_pass_to_another(foreign, monkeypatch):
    def refuse(*_):
        raise PermissionError

    monkeypatch.setattr(os, "chown", refuse)
    write(foreign)
    assert mode(foreign) == 0o600


def test_saving_a_fit_through_a_link_replaces_its_private_target(old, tmp_path):
    old.chmod(0o600)
    link = tmp_path / "elsewhere" / "latest"
    link.parent.mkdir()
    link.symlink_to("../fit")
    sj.load(ROOT / "tests" / "fixtures" / "fits-v1" / "blm.sebr").save(link)
    assert link.is_symlink()
    assert (sj.load(old).model, mode(old)) == ("blm", 0o600)


def test_a_link_to_nothing_gets_its_target(tmp_path):
    (tmp_path / "link").symlink_to("target")
    write(tmp_path / "link")
    assert (tmp_path / "target").read_bytes() == b"new"


def test_the_longest_name_can_be_written(tmp_path):
    path = tmp_path / ("n" * os.pathconf(tmp_path, "PC_NAME_MAX"))
    write(path)
    assert path.read_bytes() == b"new"


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda path: path.mkdir(), "is a folder"),
        (lambda path: os.mkfifo(path), "not a regular file"),
        (lambda path: path.symlink_to(path.name), "symbolic links"),
        (lambda path: path.symlink_to("absent/fit"), "absent does not exist"),
    ],
    ids=["folder", "pipe", "loop", "link into no folder"],
)
def test_what_cannot_be_a_file_is_left_alone(make, message, tmp_path):
    path = tmp_path / "fit"
    make(path)
    before = path.lstat().st_ino
    with pytest.raises(OSError, match=message):
        write(path)
    assert [each.lstat().st_ino for each in tmp_path.iterdir()] == [before]
