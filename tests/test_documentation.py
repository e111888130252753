"""Runs the Python blocks of the README and the manual, the examples, and the solvers' benchmark."""

import re
import runpy
import subprocess
import sys
from pathlib import Path

import matplotlib
import matplotlib.pyplot as plt
import pytest

matplotlib.use("agg")
ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]
NEEDS_GPU_OR_MPI = re.compile(r"""["']cuda(:\d+)?["']|\.cuda\(|cupy|mpi4py|\.distributed|MPI\.""")


def blocks(page):
    """Each block, after as many empty lines as make a traceback point into the page."""
    text = page.read_text()
    for match in re.finditer(r"^```python\n(.*?)^```", text, re.DOTALL | re.MULTILINE):
        yield "\n" * text.count("\n", 0, match.start(1)) + match[1]


@pytest.mark.parametrize(
    "page", [page for page in PAGES if any(blocks(page))], ids=lambda p: p.name
)
def test_code_blocks(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names, ran = {}, 0
    for source in blocks(page):
        code = compile(source, str(page), "exec")
        if NEEDS_GPU_OR_MPI.search(source):
            continue
        if "numba" in source:
            pytest.importorskip("numba")
        exec(code, names)
        ran += 1
    plt.close("all")
    if not ran:
        pytest.skip("its blocks need a GPU or MPI, so they were only compiled")


def example(name):
    return runpy.run_path(str(ROOT / "examples" / f"{name}.py"))["main"]


def test_demo():
    output = subprocess.check_output(
        [sys.executable, ROOT / "examples" / "demo.py", "--step", "5"], text=True
    )
    figures = dict(line.split()[:2] for line in output.splitlines()[1:])
    assert list(figures) == ["setup", "product", "memory", "error"]
    assert 0 < float(figures["error"]) <= 1e-6


def test_terrain_example(tmp_path):
    relative_error, covered = example("terrain")(6, tmp_path / "terrain.jpg")
    assert relative_error < 0.5
    assert covered > 0.85
    assert plt.imread(tmp_path / "terrain.jpg").std() > 10


def test_simulation_example(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "examples")
    mean, simulated = example("simulation")(7, tmp_path / "simulation.jpg")
    assert mean < 0.6 < simulated < 1.5
    assert plt.imread(tmp_path / "simulation.jpg").std() > 10


def test_airports_example(tmp_path):
    assert example("airports")(16, tmp_path / "airports.jpg") > 0.5
    assert plt.imread(tmp_path / "airports.jpg").std() > 10


def test_solver_benchmark():
    command = [sys.executable, "-m", "benchmarks.solvers", "--size", "512", "--parts", "iterations"]
    table = subprocess.check_output(command, cwd=ROOT, text=True)
    assert table.count("| airports |") == 3
    assert "failed" not in table
