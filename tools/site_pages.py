"""MkDocs hooks that add the pages whose source lies outside docs/.

The Markdown links to files as they lie in the repository, so that it reads well there. On the
site, those links are turned to the pages made here.
"""

import ast
import inspect
import re
from pathlib import Path
from typing import Any

from mkdocs.structure.files import File, Files
from public_api import top_level

import sebr_jax as sj

ROOT = Path(__file__).resolve().parent.parent
ROOT_PAGES = {"README.md": "index.md", "CONTRIBUTING.md": "contributing.md"}
MODULES = {
    "plots": "Plots",
    "scores": "Scores",
    "baselines": "Baselines",
    "sklearn": "scikit-learn",
}
SECTIONS = {
    "frames": "Data frames",
    "samplers": "Samplers",
    "fits": "Fits",
    "other": "Studies and building blocks",
}
FIRST = (sj.fit, sj.Result, sj.sblm, sj.Posterior)


def on_files(files: Files, config: Any) -> Files:
    pages = {page: _root_page(name) for name, page in ROOT_PAGES.items()}
    for name, text in (pages | _reference() | {"examples.md": _examples()}).items():
        files.append(File.generated(config, name, content=text))
    return files


def on_page_markdown(markdown: str, **_: Any) -> str:
    markdown = re.sub(
        r"\]\(((?:\.\./)*)\.\./examples/(\w+)\.py\)", r"](\1examples.md#\2py)", markdown
    )
    for name, page in (ROOT_PAGES | {"examples": "examples.md"}).items():
        markdown = re.sub(rf"\]\(((?:\.\./)*)\.\./{name}(?=[)#])", rf"](\1{page}", markdown)
    # In a table GitHub needs a bar escaped even in code, where MkDocs would show the backslash.
    return re.sub(r"`[^`\n]+`", lambda code: code[0].replace(r"\|", "|"), markdown)


def _root_page(name: str) -> str:
    """With its links as they would be from docs/."""
    text = (ROOT / name).read_text(encoding="utf-8")
    return re.sub(r"\]\((?!http|#)", "](../", text).replace("](../docs/", "](")


def _examples() -> str:
    parts = ["# Example scripts"]
    for path in sorted((ROOT / "examples").glob("*.py")):
        source = path.read_text(encoding="utf-8")
        docstring = ast.parse(source).body[0]
        code = "\n".join(source.splitlines()[docstring.end_lineno :]).strip()
        parts += [f"## {path.name}", ast.literal_eval(docstring.value), f"```python\n{code}\n```"]
    return "\n\n".join(parts)


def _section(thing: Any) -> str:
    if thing.__name__.startswith("sb") or thing in (sj.Smooth, sj.Group):
        return "samplers"
    if thing in (sj.save, sj.load) or (inspect.isclass(thing) and issubclass(thing, sj.Posterior)):
        return "fits"
    return "frames" if thing.__module__.startswith("sebr_jax.frames.") else "other"


def _entry(thing: Any) -> str:
    """A subclass of `Posterior` shows only what it adds."""
    if thing.__name__ in sj.__all__:
        return f"::: sebr_jax.{thing.__name__}"
    inherited = not issubclass(thing, sj.Posterior)
    options = f"    options: {{inherited_members: {inherited}}}"
    return f"::: {thing.__module__}.{thing.__name__}\n{options}"


def _reference() -> dict[str, str]:
    pages = {name: [f"# {title}"] for name, title in (SECTIONS | MODULES).items()}
    for thing in sorted(top_level(), key=lambda each: (each not in FIRST, inspect.isclass(each))):
        pages[_section(thing)].append(_entry(thing))
    for name in MODULES:
        pages[name].append(f"::: sebr_jax.{name}")
    return {f"reference/{name}.md": "\n\n".join(parts) for name, parts in pages.items()}
