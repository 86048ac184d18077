"""The manual's Python blocks and the examples run, and their links lead somewhere."""

import re
import runpy
from decimal import Decimal

import matplotlib.pyplot as plt
import pytest

from tests.support import ROOT, real_data_path

PAGES = [*sorted(ROOT.glob("*.md")), *sorted((ROOT / "docs").rglob("*.md"))]
NUMBER = re.compile(r"-?\d+\.?\d*(?:e[-+]\d+)?")


def is_costly(page):
    return page.parent.name == "tutorials" or page.name == "batches.md"


def blocks(page):
    """Each block of code, with the output that follows it."""
    pattern = r"```python\n(.*?)```\n(?:\n```text\n(.*?)```)?"
    return re.findall(pattern, page.read_text(encoding="utf-8"), re.DOTALL)


def assert_alike(printed, shown):
    """The same words, and numbers within two units of their last digit or a Monte Carlo error of 5%."""
    assert NUMBER.sub(" ", printed).split() == NUMBER.sub(" ", shown).split()
    for found, expected in zip(NUMBER.findall(printed), NUMBER.findall(shown), strict=True):
        last_digit = 10.0 ** Decimal(expected).as_tuple().exponent
        assert float(found) == pytest.approx(float(expected), rel=0.05, abs=2 * last_digit)


@pytest.fixture(autouse=True)
def _scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    yield
    plt.close("all")


@pytest.mark.parametrize(
    "page",
    [
        pytest.param(page, marks=pytest.mark.slow if is_costly(page) else ())
        for page in PAGES
        if blocks(page)
    ],
    ids=lambda page: page.name,
)
def test_code_blocks_run_and_print_what_the_page_shows(page, capsys):
    names, printed = {}, []
    for code, shown in blocks(page):
        exec(code, names)
        printed.append(capsys.readouterr().out)
        if shown:
            assert_alike(printed[-1], shown)
    assert any(printed)
    assert "nan" not in "".join(printed).lower()


def test_output_that_has_gone_stale_is_noticed():
    assert_alike("slope  0.512 in 3 passes", "slope 0.51 in 4 passes")
    for stale in ("slope 0.61 in 3 passes", "mean 0.512 in 3 passes"):
        with pytest.raises(AssertionError):
            assert_alike("slope 0.512 in 3 passes", stale)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_resolve(page):
    for target, anchor in re.findall(
        r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text(encoding="utf-8")
    ):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text(encoding="utf-8"), re.MULTILINE)
            assert anchor in [
                re.sub(r"[^\w -]", "", each).lower().replace(" ", "-") for each in headings
            ]


@pytest.mark.parametrize(
    ("name", "pattern", "low", "high"),
    [
        # The raw medians differ by 34 dollars.
        ("demo", r"median changes by (-\d+)", -50, -25),
        pytest.param(
            "data_frame", r"rate_marriage +(-[\d.]+)", -0.6, -0.25, marks=pytest.mark.slow
        ),
        pytest.param(
            "quantile_regression",
            r"quantile_0.9 +(0\.\d+)\nName",
            0.85,
            0.95,
            marks=pytest.mark.slow,
        ),
        pytest.param("lidar_gp", r"'range': ([\d.]+)", 50, 300, marks=pytest.mark.slow),
        pytest.param(
            "many_data_sets", r"1000 fits.* cover ([\d.]+)%", 91, 97, marks=pytest.mark.slow
        ),
        pytest.param("study", r"refined.*coverage ([\d.]+)%", 85, 93, marks=pytest.mark.slow),
        ("new_model", r"\na +([\d.]+)", 0.9, 1.1),
        pytest.param("student_t", r"cover ([\d.]+)%", 85, 95, marks=pytest.mark.slow),
    ],
)
def test_examples_run(name, pattern, low, high, capsys, monkeypatch):
    if name == "lidar_gp":
        monkeypatch.setattr("sys.argv", [name, str(real_data_path("lidar"))])
    runpy.run_path(str(ROOT / "examples" / f"{name}.py"))
    assert low < float(re.search(pattern, capsys.readouterr().out)[1]) < high
