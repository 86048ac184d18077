"""Imports point one way: between the layers, and between any two files."""

import ast
import graphlib

from tests.support import ROOT

PACKAGE = ROOT / "sebr_jax"
LAYERS = [
    ["core"],
    ["transform"],
    ["posterior"],
    ["models"],
    ["baselines"],
    ["study"],
    ["frames", "interop"],
]
HEIGHT = {name: level for level, names in enumerate(LAYERS) for name in names}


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


def height(module):
    return HEIGHT.get([*module.split("."), ""][1], len(LAYERS))


def test_every_folder_is_a_layer():
    assert {path.parent.name for path in PACKAGE.glob("*/__init__.py")} == set(HEIGHT)


def test_no_layer_imports_a_higher_one():
    upward = [(a, b) for a, used in GRAPH.items() for b in used if height(b) > height(a)]
    assert upward == []


def test_no_files_import_in_a_circle():
    order = list(graphlib.TopologicalSorter(GRAPH).static_order())
    assert order.index("sebr_jax.interop.storage") < order.index("sebr_jax.frames.result")


def test_no_behaviour_hangs_on_the_name_of_a_model():
    """No file compares anything with a sampler's name, or keeps a list of such names."""
    from sebr_jax.models import registry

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
