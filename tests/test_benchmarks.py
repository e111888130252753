"""The benchmark command works from end to end. Nothing here judges a speed."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent
pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="the benchmarks read /proc")


def test_parts_accumulate_and_a_missing_peer_is_reported(tmp_path):
    pytest.importorskip("matplotlib")
    page, results = tmp_path / "performance.md", tmp_path / "results.json"
    shutil.copy(ROOT / "docs" / "performance.md", page)
    (tmp_path / "fmm3dpy.py").write_text("raise ImportError('this peer is absent')")
    path = os.pathsep.join([str(tmp_path), os.environ.get("PYTHONPATH", "")])
    environment = os.environ | {"PYTHONPATH": path, "XDG_CACHE_HOME": str(tmp_path)}
    command = [sys.executable, "-m", "benchmarks", "--size=512", "--repeats=2", "--workloads=W3"]
    command += [f"--results={results}", f"--docs={tmp_path}", "--contenders", "auto", "fmm3dpy"]
    for parts in (["peers"], ["vectors", "report"]):
        subprocess.run([*command, "--parts", *parts], cwd=ROOT, env=environment, check=True)

    records = json.loads(results.read_text())
    ours = records["peers"]["W3"]["auto"]
    assert 0 < ours["error"] <= 1e-6
    assert 0 <= ours["added"] < ours["peak"]
    assert records["vectors"]["W3"]["auto"]["many"] > 0
    text = page.read_text(encoding="utf-8")
    assert "| W3 | auto | 512 |" in text
    assert "| W3 | fmm3dpy | not measured: this peer is absent |" in text
    assert (tmp_path / "images" / "peers.png").stat().st_size > 0


def test_the_helmholtz_tables():
    command = [sys.executable, "-m", "benchmarks.helmholtz", "--size=400", "--wavelengths=1"]
    table = subprocess.check_output([*command, "--parts=growth"], cwd=ROOT, text=True)
    assert [line.split()[1] for line in table.splitlines()] == ["Points", "cube", "sphere"]


def test_a_contender_that_misses_the_error_is_tightened(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(ROOT)
    from benchmarks.runner import Runner

    record = Runner(1024, 1, tmp_path).run("hmglib", "W2", {"tol": 1e-3, "leaf_size": 16})
    assert record["error"] <= 1e-6
    assert record["settings"]["tol"] < 1e-3
