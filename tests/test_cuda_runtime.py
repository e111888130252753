"""How the back end "cuda" starts, and what it does when memory runs out. ptxsim is the device."""

import gc
import pickle

import hmglib_py as hm
import numpy as np
import ptxsim
import pytest
from hmglib_py import _report
from hmglib_py.__main__ import main

pytestmark = ptxsim.needed

KERNEL = hm.Matern(1.5, 0.3)
RNG = np.random.default_rng(0)
X, V = RNG.random((150, 2)), RNG.normal(size=150)
START = """
import os, sys
import numpy as np, hmglib_py as hm, ptxsim
from device_stand_ins import to_device
x, kernel = np.random.default_rng(0).random((600, 2)), hm.Matern(1.5, 0.3)

def error(matrix):
    want = hm.direct(kernel, x, x[:, 0])
    return np.linalg.norm(matrix @ x[:, 0] - want) / np.linalg.norm(want)

def refusal(**options):
    try:
        assert error(hm.HMatrix(kernel, x, backend="cuda", **options)) < 1e-6
    except (RuntimeError, MemoryError) as problem:
        return f"{type(problem).__name__}: {problem}"
"""


def test_cuda_starts_only_for_those_who_ask_and_not_after_a_fork(run_python):
    script = """
def in_child():
    if (child := os.fork()) == 0:
        print(refusal(), error(hm.HMatrix(kernel, x)) < 1e-6, flush=True)
        os._exit(0)
    os.waitpid(child, 0)

hm.HMatrix(kernel, x) @ x
assert ptxsim.count("calls") == 0
in_child()
assert "cuda" in hm.backends() and "cuda" in hm.backends()
assert (ptxsim.count("launches"), ptxsim.count("allocations")) == (1, 0)
in_child()
"""
    before, after = run_python(START + script).splitlines()
    assert before == "None True"
    assert "forked" in after
    assert after.endswith('"spawn" True')


@pytest.mark.parametrize(
    ("capability", "advice"),
    [
        (70, "under CUDA 12 with: pip install . -C cmake.define.CMAKE_CUDA_ARCHITECTURES=70"),
        (52, "the kernels need 6.0 or higher"),
    ],
)
def test_a_device_without_code_is_not_usable_but_its_neighbour_is(run_python, capability, advice):
    script = """
assert "cuda" not in hm.backends()
print(refusal())
assert error(hm.HMatrix(kernel, to_device(x, 1))) < 1e-6
assert "cuda" not in hm.backends()
"""
    said = run_python(START + script, PTXSIM_DEVICES="2", PTXSIM_CAPABILITIES=f"{capability},80")
    assert said.startswith('RuntimeError: the back end "cuda" is not usable here: device 0')
    assert f"compute capability {capability / 10}" in said
    assert said.endswith(advice)


def test_a_small_device_stores_what_fits(run_python):
    script = """
options = {"format": "h", "tol": 1e-12, "leaf_size": 600}  # one block, of 1.4 MiB as a triangle
print(refusal(store="all", **options))
matrix = hm.HMatrix(kernel, x, backend="cuda", **options)
assert matrix.stats["store"] != "all" and error(matrix) < 1e-6
x = np.random.default_rng(0).random((100_000, 2))
print(refusal())
del matrix
assert ptxsim.count("live_allocations") == 0
"""
    lines = run_python(START + script, PTXSIM_MEMORY_MB="1.2").splitlines()
    assert [line.partition(":")[0] for line in lines] == ["MemoryError"] * 2


def failures_of(work, want, growth):
    """Makes ever later allocations fail, until the work needs no more. Returns how often it did.

    One that fails is tried once more, so they fail in pairs. The work may recover, or must raise.
    """
    count = after = 0
    while True:
        with ptxsim.counting() as counts, ptxsim.failing_allocations(after, 2):
            try:
                got = work()
            except MemoryError:
                got = None
        assert got is not None or counts.refused_allocations
        assert got is None or np.linalg.norm(got - want) < 1e-6 * np.linalg.norm(want)
        if not counts.refused_allocations:
            return count
        count, after = count + 1, after + 1 + after // growth


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"format": "h2", "store": "all"},
        {"format": "h", "store": "none"},
        {"format": "h", "store": "factors", "bs_aca": 10**6, "bs_dense": 10**6},
    ],
    ids=str,
)
def test_any_allocation_may_fail_and_nothing_is_lost(options):
    def build():
        return hm.HMatrix(KERNEL, X, backend="cuda", leaf_size=24, **options)

    want = hm.direct(KERNEL, X, V)
    gc.collect()
    with ptxsim.counting() as counts:
        matrix = build()
        assert failures_of(lambda: matrix @ V, want, 8) > 0
        assert failures_of(lambda: build() @ V, want, 3) > 8
        assert failures_of(lambda: pickle.loads(pickle.dumps(matrix)) @ V, want, 2) > 4
        matrix = None
        gc.collect()
    assert counts.live_allocations == 0


def test_the_report_says_that_this_is_not_a_gpu(monkeypatch, capsys):
    monkeypatch.setattr("hmglib_py.__main__.check", lambda backend: print("checked", backend) or 0)
    assert main(["report"]) == 0
    text = capsys.readouterr().out
    assert text.index("checked cuda") < text.index("This is NOT A GPU")
    for name, row in _report.modelled_times().items():
        cells = text.partition(f"ok     {name} ")[2].split()[1:7]
        setup, product = ([row[f"{step} A100"], row[f"{step} 4090"]] for step in _report.STEPS)
        assert cells == ["-", *setup, "-", *product]


@pytest.mark.parametrize("factor", [1, 1.001])
def test_on_a_gpu_the_report_times_and_checks_each_case(monkeypatch, capsys, factor):
    name, case = next(iter(_report.CASES.items()))
    monkeypatch.setattr(_report, "simulated", lambda: False)
    monkeypatch.setattr(_report, "CASES", {name: case._replace(points=200)})
    monkeypatch.setattr(_report, "direct", lambda *args, **kw: factor * hm.direct(*args, **kw))
    assert _report.report() == (factor != 1)
    text = capsys.readouterr().out
    assert "NOT A GPU" not in text
    cells = text.partition(name)[2].split()
    assert min(float(cells[1]), float(cells[4])) > 0
