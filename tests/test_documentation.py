"""Runs the manual's Python blocks, the examples and the solvers' benchmark, and follows links."""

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
NUMBER = re.compile(r"\d+(?:\.\d+)?")
reader = runpy.run_path(str(ROOT / "docs" / "pages.py"))
blocks, run = reader["blocks"], reader["run"]


def name_of(page):
    return page.relative_to(ROOT).as_posix()


def assert_same_output(printed, shown):
    """A number may differ by 1 in its last digit."""
    assert NUMBER.sub("#", printed) == NUMBER.sub("#", shown)
    for found, expected in zip(NUMBER.findall(printed), NUMBER.findall(shown), strict=True):
        last_digit = 10.0 ** -len(expected.partition(".")[2])
        assert float(found) == pytest.approx(float(expected), abs=1.5 * last_digit), printed


@pytest.mark.parametrize("page", [page for page in PAGES if any(blocks(page))], ids=name_of)
def test_code_blocks(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(ROOT / "examples")
    names, ran = {}, 0
    for block in blocks(page):
        compile(block.source, str(page), "exec")
        if NEEDS_GPU_OR_MPI.search(block.source):
            continue
        for package in re.findall("numba|torch", block.source):
            pytest.importorskip(package)
        printed = run(page, block, names)
        if block.output is not None:
            assert_same_output(printed, block.output)
        ran += 1
    plt.close("all")
    if not ran:
        pytest.skip("its blocks need a GPU or MPI, so they were only compiled")


def prose(page):
    text = page.read_text(encoding="utf-8")
    return re.sub(r"^```.*?^```", "", text, flags=re.DOTALL | re.MULTILINE)


def test_links_work_in_the_repository():
    """Sphinx checks them for the built pages, but also takes some that plain Markdown does not."""
    links = [
        (page, link)
        for page in [*PAGES, ROOT / "ci" / "ptxsim" / "README.md"]
        for link in re.findall(r"\]\((?!https:)(\S*?)\)", re.sub("`.*?`", "", prose(page)))
    ]
    assert len(links) > len(PAGES)
    for page, link in links:
        path, _, anchor = link.partition("#")
        target = page.parent / path if path else page
        assert target.exists(), f"{name_of(page)} links to {link}"
        if anchor:
            headings = re.findall(r"^#+ (.*)", prose(target), re.MULTILINE)
            anchors = [re.sub(r"[^\w -]", "", text.lower()).replace(" ", "-") for text in headings]
            assert anchor in anchors, f"{name_of(page)} links to {link}"


def example(name):
    return runpy.run_path(str(ROOT / "examples" / f"{name}.py"))["main"]


def test_registration_example(tmp_path):
    pytest.importorskip("torch")
    assert example("registration")(300, tmp_path / "registration.jpg") < 0.3
    assert plt.imread(tmp_path / "registration.jpg").std() > 1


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
