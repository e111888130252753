"""Starts the checks of distributed_checks.py under mpiexec, and tests what needs no ranks."""

import importlib.util
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

HERE = Path(__file__).parent
MPIEXEC = shutil.which("mpiexec", path=Path(sys.executable).parent) or shutil.which("mpiexec")
needs_mpi = pytest.mark.skipif(
    not (MPIEXEC and importlib.util.find_spec("mpi4py")), reason="it needs mpi4py and mpiexec"
)


@needs_mpi
@pytest.mark.parametrize("ranks", [1, 2, 3, 4])
def test_on_ranks(ranks):
    # With -m mpi4py, a check that fails on one rank ends them all. So does the time-out.
    script = [sys.executable, "-m", "mpi4py", str(HERE / "distributed_checks.py")]
    done = subprocess.run(
        [MPIEXEC, "-n", str(ranks), *script],
        env=os.environ | {"MPIEXEC_TIMEOUT": "500", "OPENBLAS_NUM_THREADS": "1"},
        capture_output=True,
        text=True,
        timeout=600,
    )
    assert done.returncode == 0, done.stdout + done.stderr
    assert done.stdout.splitlines()[-1] == f"passed on {ranks} ranks"


def test_only_the_distributed_module_needs_mpi4py(run_python):
    script = """
import sys, hmglib_py
assert "mpi4py" not in sys.modules
sys.modules["mpi4py"] = None
try:
    import hmglib_py.distributed
except ImportError as error:
    print(error)
"""
    assert "hmglib-py[mpi]" in run_python(script)


@needs_mpi
def test_use_before_init_and_after_finalize(run_python):
    script = """
import mpi4py, pytest
mpi4py.rc.initialize = False
import hmglib_py as hm
from hmglib_py.distributed import HMatrix, Preconditioner
from mpi4py import MPI

builds = [lambda: HMatrix(hm.Gaussian(), [0.0]), lambda: HMatrix.from_entries(max, [0.0])]
for call in builds:
    with pytest.raises(RuntimeError, match="not initialized"):
        call()
MPI.Init()
K = builds[0]()
M, product = Preconditioner(K), K @ [2.0]
MPI.Finalize()
uses = [K.matvec, K.scatter, K.gather, M.matvec, lambda v: hm.solve(K, v)]
for call in [*builds, K.estimate_error, *(lambda use=use: use([2.0]) for use in uses)]:
    with pytest.raises(RuntimeError, match="finalized"):
        call()
print(product, K.shape)
"""
    assert run_python(script) == "[2.] (1, 1)"


@needs_mpi
def test_public_names_and_what_takes_no_distributed_matrix(run_python):
    script = """
import hmglib_py as hm
import pytest
from hmglib_py import distributed
for function in hm.logdet, hm.sample:
    with pytest.raises(TypeError, match="must be an HMatrix, not a distributed one"):
        function(distributed.HMatrix(hm.Gaussian(), [0, 1]))
for name in distributed.__all__:
    print(getattr(distributed, name))
"""
    assert run_python(script).splitlines() == [
        f"<class 'hmglib_py.distributed.{name}'>" for name in ("HMatrix", "Preconditioner")
    ]
