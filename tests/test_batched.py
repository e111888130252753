"""What only the batched back ends have: batch options, the self-check and the paper's studies."""

import csv
import subprocess
import sys
from pathlib import Path

import hmglib_py as hm
import numpy as np
import pytest
from hmglib_py import _report, _selfcheck
from numpy.testing import assert_array_equal

KERNEL = hm.Matern(1.5, 0.2)
RNG = np.random.default_rng(0)
X, V = RNG.random((500, 2)), RNG.normal(size=(500, 2))


@pytest.mark.parametrize("store", ["none", "all"])
@pytest.mark.parametrize(
    "batches",
    [{"batching": False}, {"bs_aca": 1, "bs_dense": 1}, {"bs_aca": 700, "bs_dense": 2**70}],
    ids=str,
)
def test_batch_options_do_not_change_the_bits(format, store, batches):
    options = {"backend": "thrust-host", "format": format, "store": store, "leaf_size": 30}
    matrix = hm.HMatrix(KERNEL, X, **options, **batches)
    assert_array_equal(matrix @ V, hm.HMatrix(KERNEL, X, **options) @ V)


@pytest.mark.parametrize(
    ("options", "chosen"),
    [({}, "h2"), ({"rank": 8}, "h"), ({"bs_aca": 999}, "h"), ({"batching": False}, "h")],
    ids=str,
)
def test_format_auto(options, chosen):
    assert hm.HMatrix(KERNEL, X, backend="thrust-host", **options).stats["format"] == chosen


def python(*arguments):
    root = Path(__file__).parents[1]
    return subprocess.run([sys.executable, *arguments], capture_output=True, text=True, cwd=root)


def test_the_module_shows_the_build_and_checks_a_back_end():
    done = python("-m", "hmglib_py", "check", "thrust-host")
    assert done.returncode == 0, done.stdout + done.stderr
    assert hm.__version__ in done.stdout
    assert "\n  cuda " in done.stdout
    assert done.stdout.count("\n  ok ") > 20
    assert python("-m", "hmglib_py", "check", "no-such-thing").returncode == 1


@pytest.mark.skipif("cuda" in hm.backends(), reason="the back end is usable")
def test_the_report_says_why_it_cannot_time():
    done = python("-m", "hmglib_py", "report")
    assert done.returncode == 1
    assert "not usable: " in done.stdout
    assert "nothing to time" in done.stdout


def test_the_model_has_times_for_the_reports_cases():
    rows = _report.modelled_times()
    assert rows.keys() == _report.CASES.keys()
    columns = [f"{step} {gpu}" for step in _report.STEPS for gpu in _report.MODELLED_GPUS]
    assert all(float(row[column]) > 0 for row in rows.values() for column in columns)


@pytest.mark.parametrize("factor", [1 + 1e-5, np.nan])
def test_the_check_notices_wrong_products(monkeypatch, capsys, factor):
    monkeypatch.setattr(hm.HMatrix, "__matmul__", lambda self, v: factor * self.matvec(v))
    failures = _selfcheck.check("cpu")
    report = capsys.readouterr().out
    assert failures == report.count("FAILED") > 20
    assert report.count("\n  ok ") == 1  # the exact sum


def test_the_papers_studies_run(tmp_path):
    pytest.importorskip("matplotlib")
    arguments = ["--backend=thrust-host", "--shrink=13", "--trials=1", f"--output={tmp_path}"]
    done = python("-m", "benchmarks.paper", *arguments)
    assert done.returncode == 0, done.stderr
    assert len(list(tmp_path.glob("*.png"))) == 4
    with (tmp_path / "convergence-thrust-host.csv").open() as file:
        errors = [float(row["value"]) for row in csv.DictReader(file)]
    assert errors[0] > 1e-6
    assert errors[6] < 1e-12
