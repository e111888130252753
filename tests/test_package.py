"""The package's public surface, and the order of its modules."""

import ast
import graphlib
import re
import typing
from pathlib import Path

import hmglib_py as hm
import pytest

ROOT = Path(hm.__file__).parent
PUBLIC = [name for name in hm.__all__ if name != "__version__"]
# A subpackage imports only those before it.
LAYERS = ["interop", "kernels", "matrix", "linalg", "estimators", "distributed"]


def name_of(path):
    return ".".join(path.relative_to(ROOT.parent).with_suffix("").parts).removesuffix(".__init__")


def import_graph():
    """It counts the imports within functions and those for type checkers too."""
    paths = {name_of(path): path for path in [*ROOT.rglob("*.py"), *ROOT.glob("*.pyi")]}
    graph = {name: set() for name in paths}
    for name, path in paths.items():
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Import):
                graph[name] |= {alias.name for alias in node.names} & paths.keys()
            elif isinstance(node, ast.ImportFrom):
                start = [name_of(path.parents[node.level - 1])] if node.level else []
                source = ".".join(start + [node.module] * bool(node.module))
                for alias in node.names:
                    module = f"{source}.{alias.name}"
                    graph[name] |= {module if module in paths else source} & paths.keys()
    return graph


def test_imports_have_no_cycle():
    graph = import_graph()
    assert "hmglib_py.matrix._hmatrix" in graph["hmglib_py.linalg._solve"]
    assert "hmglib_py._cpu" in graph["hmglib_py.matrix._hmatrix"]
    order = list(graphlib.TopologicalSorter(graph).static_order())
    assert len(order) == len(graph)


def test_subpackages_import_only_lower_layers():
    assert {path.parent.name for path in ROOT.glob("*/__init__.py")} == set(LAYERS)
    layers = {f"hmglib_py.{layer}": level for level, layer in enumerate(LAYERS)}
    for name, imported in import_graph().items():
        own = layers.get(name.rpartition(".")[0], len(LAYERS))
        assert all(layers.get(other.rpartition(".")[0], 0) <= own for other in imported), name


def test_importing_needs_only_numpy(run_python):
    script = """
import sys
before = set(sys.modules)
import hmglib_py
print(*{name.partition(".")[0] for name in set(sys.modules) - before} - sys.stdlib_module_names)
"""
    assert set(run_python(script).split()) == {"hmglib_py", "numpy"}


@pytest.mark.parametrize("name", PUBLIC)
def test_public_names_show_the_package(name):
    definition = getattr(hm, name)
    assert (definition.__module__, definition.__qualname__) == ("hmglib_py", name)
    typing.get_type_hints(definition)  # raises if it needs the names of a private module


def test_the_stub_has_the_native_functions_and_their_arguments():
    """stubtest, in .ci/run, cannot see the arguments: pybind11 gives them only in docstrings."""

    def declared(body, prefix=""):
        for node in body:
            if isinstance(node, ast.ClassDef) and not node.name.startswith("_"):
                yield from declared(node.body, f"{node.name}.")
            elif isinstance(node, ast.FunctionDef) and not node.decorator_list:
                yield prefix + node.name, len(node.args.posonlyargs + node.args.args)

    def bound(owner, prefix=""):
        for name, member in vars(owner).items():
            if isinstance(member, type):
                yield from bound(member, f"{name}.")
            elif callable(member) and (member.__doc__ or "").startswith(f"{name}("):
                yield prefix + name, len(re.findall(r"\b(?:self|arg\d+): ", member.__doc__))

    stub = ast.parse((ROOT / "_cpu.pyi").read_text())
    assert dict(declared(stub.body)) == dict(bound(hm._cpu))
