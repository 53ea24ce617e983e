"""The package is layered: no file imports from a later folder, and no files import each other in a cycle."""

import ast
from graphlib import TopologicalSorter
from importlib.util import resolve_name
from pathlib import Path

import pytest

PACKAGE = Path(__file__).parents[1] / "fevms"
# Each part imports only from itself and from earlier ones. The empty name is the package's own __init__.py.
LAYERS = [
    *("errors", "report", "parallel", "atomic", "decoding", "memory", "backend", "stack"),
    *("algebra", "bases", "closed_form", "meshes", "scales", "projectors", "green", "solvers"),
    *("subgrid", "time", "lod", "linear", "adapt", "equations", "models", "turbulence", "output"),
    *("", "case", "run", "cli", "__main__"),
]


def module_name(path):
    return ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts).removesuffix(".__init__")


def imported(path, modules):
    """Yield the modules that a file imports, also inside functions and for type checking."""
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            module = resolve_name("." * node.level + (node.module or ""), module_name(path.parent))
            for alias in node.names:
                submodule = f"{module}.{alias.name}"
                yield submodule if submodule in modules else module


@pytest.fixture(scope="module")
def imports():
    paths = {module_name(path): path for path in PACKAGE.rglob("*.py")}
    return {name: set(imported(path, paths)) & paths.keys() for name, path in paths.items()}


def test_each_folder_imports_only_from_earlier_ones(imports):
    layer = {name: LAYERS.index(f"{name}.".split(".")[1]) for name in imports}
    upward = [(name, other) for name in imports for other in imports[name] if layer[other] > layer[name]]
    assert upward == []


def test_files_can_be_ordered_so_that_each_imports_only_earlier_ones(imports):
    assert set(TopologicalSorter(imports).static_order()) == imports.keys()  # CycleError names any cycle.
