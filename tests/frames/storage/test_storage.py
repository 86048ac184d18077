import io
import json
import zipfile

import numpy as np
import pandas as pd
import pytest

import sebr_jax as sj
from sebr_jax.frames.storage import archive
from tests.interop.frames import STORED, people
from tests.support import ROOT

FIXTURES = ROOT / "tests" / "fixtures" / "fits-v1"
NEW = people()[:3]


@pytest.mark.parametrize("model", STORED)
def test_version_1_files_predict_what_they_did_and_save_again(model, tmp_path):
    result = sj.load(FIXTURES / f"{model}.sebr")
    expected = json.loads((FIXTURES / "cdf.json").read_text())[model]
    assert result.model == model
    np.testing.assert_allclose(result.cdf(NEW), expected, rtol=1e-6)
    result.save(tmp_path / "again")
    again = sj.load(tmp_path / "again")
    np.testing.assert_array_equal(again.cdf(NEW), result.cdf(NEW))
    assert repr(again) == repr(result)


def test_a_reloaded_fit_predicts_exactly_the_same(tmp_path):
    result = sj.fit(STORED["sblm"][0], people(), num_draws=20)
    result.save(tmp_path / "fit")
    pd.testing.assert_frame_equal(
        sj.load(tmp_path / "fit").predict(NEW), result.predict(NEW), check_exact=True
    )


def edited(tmp_path, changes):
    with (
        zipfile.ZipFile(FIXTURES / "blm.sebr") as source,
        zipfile.ZipFile(tmp_path / "edited", "w") as target,
    ):
        manifest = source.read("manifest.json").decode()
        for old, new in changes.items():
            assert old in manifest
            manifest = manifest.replace(old, new)
        for name in source.namelist():
            target.writestr(name, manifest if name == "manifest.json" else source.read(name))
    return tmp_path / "edited"


def test_a_version_1_file_with_a_repeated_call_uses_its_stored_state_for_both(tmp_path):
    changes = {
        '["scale(_1_)"]': '["I((scale(_1_) + scale(_1_)) / 2)"]',
        '"scale(age)"': '"I((scale(age) + scale(age)) / 2)"',
    }
    expected = json.loads((FIXTURES / "cdf.json").read_text())["blm"]
    np.testing.assert_allclose(sj.load(edited(tmp_path, changes)).cdf(NEW), expected, rtol=1e-6)


def test_a_version_1_spline_is_extended_straight():
    result = sj.load(FIXTURES / "sblm.sebr")
    with pytest.warns(sj.FitWarning, match="extended straight"):
        X = result._new_rows(NEW.assign(age=[70, 80, 90]), with_response=False).X[:, :4]
    assert X[1, 3] > X[0, 3] > 1
    np.testing.assert_allclose(X[1], (X[0] + X[2]) / 2)


@pytest.mark.parametrize(
    "code",
    [
        "open('{path}', 'w')",
        "np.save('{path}', _1_)",
        "_1_.to_csv('{path}')",
        "__import__('os').mkdir('{path}')",
        "[_1_ for _1_ in (1,)]",
        "I(9 ** 9 ** 9)",
        "np.add.__self__",
        "(lambda: 1)()",
    ],
)
def test_a_stored_formula_cannot_run_code(code, tmp_path):
    with pytest.raises(ValueError, match="Cannot use"):
        sj.load(edited(tmp_path, {"scale(_1_)": code.format(path=tmp_path / "made")}))
    assert not list(tmp_path.glob("made*"))


def test_newer_and_damaged_files_are_refused(tmp_path):
    with pytest.raises(ValueError, match=r"version 99.*Upgrade"):
        sj.load(edited(tmp_path, {'"version": 1': '"version": 99'}))
    with pytest.raises(ValueError, match="damaged"):
        sj.load(edited(tmp_path, {'"power"': '"os.system"'}))
    whole = (FIXTURES / "blm.sebr").read_bytes()
    for content in (b"", b"text", whole[:-40], whole[:200] + bytes(8) + whole[208:]):
        (tmp_path / "bad").write_bytes(content)
        with pytest.raises(ValueError, match="damaged"):
            sj.load(tmp_path / "bad")


def archive_of(path, array, count, level):
    """A file whose manifest names one array `count` times."""
    manifest = {"format": "sebr-jax-fit", "version": 2, "with_formula": False}
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED, compresslevel=level) as target:
        fit = {"list": [{"array": 0}] * count}
        target.writestr("manifest.json", json.dumps(manifest | {"fit": fit}))
        target.writestr("0.npy", array)
    return path


@pytest.mark.parametrize(
    ("declared", "held", "count", "level", "message"),
    [
        (2**24, 2**24, 128, 9, "the limit is 300 times"),
        (2**24, 2**24, 128, 1, "names 0.npy more than once"),
        (2**40, 8, 1, 1, "declares more values than it holds"),
    ],
)
def test_sizes_are_checked_before_any_array_is_read(
    declared, held, count, level, message, tmp_path, monkeypatch
):
    header = io.BytesIO()
    fields = {"descr": "|u1", "fortran_order": False, "shape": (declared,)}
    np.lib.format.write_array_header_1_0(header, fields)
    path = archive_of(tmp_path / "fit", header.getvalue() + bytes(held), count, level)
    monkeypatch.setattr(np.lib.format, "read_array", None)
    with pytest.raises(ValueError, match=message):
        sj.load(path)


def test_numpy_strings_load_as_text(tmp_path):
    frame = people()[["age", "years of école"]]
    frame.columns = pd.Index(list(np.array(frame.columns, str)), dtype=object)
    fit = sj.sblm(0, frame, people()["income"], num_draws=20)
    sj.save(fit, tmp_path / "fit")
    reversed_columns = frame.iloc[:, ::-1]
    np.testing.assert_array_equal(sj.load(tmp_path / "fit").mean(reversed_columns), fit.mean(frame))


def test_a_name_that_was_stored_as_an_array_loads_as_text(tmp_path):
    path = edited(tmp_path, {'"age"': '{"array": 999}'})
    with zipfile.ZipFile(path, "a") as target, target.open("999.npy", "w") as member:
        np.save(member, np.str_("age"))
    expected = json.loads((FIXTURES / "cdf.json").read_text())["blm"]
    np.testing.assert_allclose(sj.load(path).cdf(NEW), expected, rtol=1e-6)


def test_a_failed_save_leaves_the_old_file(tmp_path, monkeypatch):
    def fail(*_, **__):
        raise OSError("disk full")

    result = sj.load(FIXTURES / "blm.sebr")
    (tmp_path / "fit").write_text("old")
    monkeypatch.setattr(archive.np.lib.format, "write_array", fail)
    with pytest.raises(OSError, match="disk full"):
        result.save(tmp_path / "fit")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]
