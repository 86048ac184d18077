import ast
import graphlib

from tests.support import ROOT


def imports(path):
    """Every module that the file names in an import, at any depth."""
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.ImportFrom):
            yield node.module
            yield from (f"{node.module}.{each.name}" for each in node.names)
        elif isinstance(node, ast.Import):
            yield from (each.name for each in node.names)


def test_frames_and_interop_do_not_import_in_a_circle():
    graph = {
        f"sebr_jax.{folder}.{path.stem}": set(imports(path))
        for folder in ("frames", "interop")
        for path in (ROOT / "sebr_jax" / folder).glob("*.py")
    }
    order = list(graphlib.TopologicalSorter(graph).static_order())
    assert order.index("sebr_jax.interop.storage") < order.index("sebr_jax.frames.result")
