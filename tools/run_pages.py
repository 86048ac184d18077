"""Run the `python` blocks of Markdown pages, and write what they print and draw back.

A block's output replaces the `text` block that follows it. The figures that a page saves go to
docs/images. Each page runs in a process and a folder of its own, as a reader's copy would.

    python tools/run_pages.py README.md docs/tutorials/*.md
"""

import contextlib
import io
import multiprocessing
import os
import re
import shutil
import sys
import tempfile
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

IMAGES = Path(__file__).resolve().parent.parent / "docs" / "images"
BLOCK = re.compile(r"(?P<block>```python\n(?P<code>.*?)```\n)(\n```text\n.*?```\n)?", re.DOTALL)


def with_output(text: str) -> str:
    names: dict[str, object] = {}

    def run(match: re.Match[str]) -> str:
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            exec(match["code"], names)
        output = "".join(f"{line.rstrip()}\n" for line in printed.getvalue().splitlines())
        return f"{match['block']}\n```text\n{output}```\n" if output else match["block"]

    return BLOCK.sub(run, text)


def renew(page: Path) -> None:
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        text = with_output(page.read_text(encoding="utf-8"))
        for figure in Path().glob("*.png"):
            shutil.copyfile(figure, IMAGES / figure.name)
    page.write_text(text, encoding="utf-8")


if __name__ == "__main__":
    os.environ["MPLBACKEND"] = "agg"
    for name in sys.argv[1:]:
        print(name, flush=True)
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
            process.submit(renew, Path(name).resolve()).result()
