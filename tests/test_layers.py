"""Imports point one way: between the layers, between their folders, and between any two files."""

import ast
import graphlib

import pytest

from tests.support import ROOT

PACKAGE = ROOT / "sebr_jax"
ORDER = {
    "sebr_jax": "core transform posterior engine models baselines screening study frames interop",
    "sebr_jax.transform": "numerics response mixture pilot draws curve",
    "sebr_jax.frames": "columns syntax design fitting reports plots storage validation result "
    "groups formula screens",
}
"""The parts of each package. A part uses only those before it; a file not listed comes last."""


def module_name(path):
    return ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__")


MODULES = {module_name(path): path for path in PACKAGE.rglob("*.py")}


def imports(path):
    """The modules of the package that a file imports, inside functions and for types too."""
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (each.name for each in node.names if each.name in MODULES)
        if isinstance(node, ast.ImportFrom) and node.module in MODULES:
            for each in node.names:
                inner = f"{node.module}.{each.name}"
                yield inner if inner in MODULES else node.module


GRAPH = {name: set(imports(path)) for name, path in MODULES.items()}


def place(module, package):
    """The position in the package's order of the part that holds the module."""
    parts, part = ORDER[package].split(), module.removeprefix(f"{package}.").partition(".")[0]
    return parts.index(part) if part in parts else len(parts)


@pytest.mark.parametrize("package", ORDER)
def test_the_order_lists_every_folder_and_nothing_that_is_gone(package):
    folder, listed = MODULES[package].parent, set(ORDER[package].split())
    folders = {path.parent.name for path in folder.glob("*/*.py")}
    assert folders <= listed <= folders | {path.stem for path in folder.glob("*.py")}


@pytest.mark.parametrize("package", ORDER)
def test_no_part_imports_a_later_one(package):
    inside = {name for name in MODULES if name.startswith(f"{package}.")}
    forward = [
        (user, used)
        for user in inside
        for used in GRAPH[user] & inside
        if place(used, package) > place(user, package)
    ]
    assert forward == []


def test_no_files_import_in_a_circle():
    order = list(graphlib.TopologicalSorter(GRAPH).static_order())
    assert order.index("sebr_jax.frames.storage.archive") < order.index("sebr_jax.frames.result")


def test_no_behaviour_hangs_on_the_name_of_a_model():
    """No file compares anything with a sampler's name, or keeps a list of such names."""
    from sebr_jax.engine import registry

    names = set(registry.names_of(lambda _: True))
    found = [
        (module, inner.value)
        for module, path in MODULES.items()
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8")))
        if isinstance(node, ast.Compare | ast.Tuple | ast.List | ast.Set | ast.Dict)
        and path.name != "__init__.py"
        for inner in ast.iter_child_nodes(node)
        if isinstance(inner, ast.Constant) and inner.value in names
    ]
    assert "sblm" in names
    assert found == []
