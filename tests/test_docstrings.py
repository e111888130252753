"""Every public name is in the reference, with a docstring that is complete and whose example runs.

Docstrings follow numpydoc: a line `name : type`, and the description indented below it.
"""

import doctest
import importlib
import inspect
import pkgutil
import re
import warnings
from pathlib import Path

import hmglib_py as hm
import numpy as np
import pytest

REFERENCE = Path(__file__).parents[1] / "docs" / "reference"
# The public modules, and the optional package that each needs.
MODULES = {
    "hmglib_py": "sklearn",
    "hmglib_py.distributed": "mpi4py",
    "hmglib_py.torch": "torch",
    "hmglib_py.jax": "jax",
}
# Users do not make these themselves, so their docstrings list no parameters.
NOT_CONSTRUCTED = (hm.Kernel, hm.Solution)


def public_names(module):
    return [name for name in importlib.import_module(module).__all__ if name != "__version__"]


def definitions(module):
    """The module's public classes and functions, and the classes' methods and properties."""
    found = {}
    for name in public_names(module):
        definition = getattr(importlib.import_module(module), name)
        found[definition] = name
        for base in definition.__mro__ if inspect.isclass(definition) else ():
            for key, member in vars(base).items() if base.__module__.startswith(module) else ():
                member = getattr(member, "__func__", member)
                is_public = not key.startswith("_") or key == "__call__"
                if is_public and (inspect.isfunction(member) or isinstance(member, property)):
                    found.setdefault(member, f"{name}.{key}")
    return found


def sections_of(definition):
    parts = re.split(r"^(\w+)\n-{3,}\n", inspect.cleandoc(definition.__doc__), flags=re.MULTILINE)
    return dict(zip(parts[1::2], map(str.rstrip, parts[2::2]), strict=True))


def faults(definition):
    if not definition.__doc__:
        yield "has no docstring"
        return
    if isinstance(definition, property):
        return
    sections = sections_of(definition)
    if ">>>" not in sections.get("Examples", ""):
        yield "has no example"
    entries = {
        title: re.split(r"\n(?=\S)", sections[title])
        for title in ("Parameters", "Returns", "Attributes", "Raises")
        if title in sections
    }
    for title, texts in entries.items():
        for head, _, description in (text.partition("\n") for text in texts):
            if not description or head.endswith("."):
                yield f"needs the description on a line of its own in {title}: {head}"
    is_class = inspect.isclass(definition)
    if definition in NOT_CONSTRUCTED or (is_class and issubclass(definition, Exception)):
        return
    signature = inspect.signature(definition)
    heads = (re.match(r"[^:\n]*", text)[0] for text in entries.get("Parameters", ()))
    listed = {name for head in heads for name in re.findall(r"\w+", head)}
    if wrong := listed ^ (signature.parameters.keys() - {"self", "cls"}):
        yield f"differs from its signature in the parameters {sorted(wrong)}"
    if not (is_class or signature.return_annotation in (None, "None") or "Returns" in sections):
        yield "does not say what it returns"


def check(module):
    """Prints each fault, and last the number of examples' lines that ran."""
    runner, parser = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS), doctest.DocTestParser()
    page = "".join(path.read_text(encoding="utf-8") for path in REFERENCE.glob("*.md"))
    listed = re.findall(r"^\.\. auto\w+:: (\S+)$", page, re.MULTILINE)
    for name in public_names(module):
        if f"{module}.{name}" not in listed:
            print(name, "is missing from docs/reference")
    for definition, name in definitions(module).items():
        for fault in faults(definition):
            print(name, fault)
        test = parser.get_doctest(definition.__doc__ or "", {"hm": hm, "np": np}, name, None, 0)
        with warnings.catch_warnings(action="error"):
            runner.run(test)
    print(runner.tries)


def test_no_public_module_is_left_out():
    found = pkgutil.iter_modules(hm.__path__, "hmglib_py.")
    plain = {module.name for module in found if not module.ispkg and "._" not in module.name}
    assert plain <= MODULES.keys()


@pytest.mark.parametrize("module", MODULES)
def test_docstrings(module, run_python, tmp_path):
    """In a process of its own, since one that has started MPI or JAX must not fork."""
    pytest.importorskip("matplotlib")
    if not importlib.util.find_spec(MODULES[module]):
        pytest.skip(f"{module} needs {MODULES[module]}")
    script = "import os, sys, test_docstrings as t; os.chdir(sys.argv[1]); t.check(sys.argv[2])"
    *complaints, count = run_python(script, tmp_path, module, MPLBACKEND="agg").splitlines()
    assert not complaints, "\n".join(complaints)
    assert int(count) > 0
