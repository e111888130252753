"""Times of the back end "cuda" on this machine's GPU, beside those of ptxsim's model."""

from __future__ import annotations

import csv
import functools
import importlib.resources
import time
from typing import Any, NamedTuple

import numpy as np

from . import _cpu
from .interop._device_array import DeviceArray
from .kernels import _radial
from .kernels._base import Kernel
from .matrix._direct import direct
from .matrix._hmatrix import HMatrix

MODEL_FILE = "modelled_times.csv"  # ci/model.py writes it
MODELLED_GPUS = ("A100", "4090")
STEPS = ("setup", "product")
TOL = 1e-6
# Choices: the runs of which the fastest counts, the rows that are compared with the exact sum, and
# the share of the points that ptxsim gets.
_REPEATS = {"setup": 3, "product": 20}
_CHECKED_ROWS = 512
_SIMULATED_SHARE = 64


class Case(NamedTuple):
    """A matrix on uniform points in the unit cube. Without options, its arrays are device ones."""

    kernel: Kernel
    dimension: int
    points: int
    options: dict[str, Any]


_MATERN = _radial.Matern(1.5, 0.1)
CASES = {
    "131072 Matern 2D default": Case(_MATERN, 2, 131072, {}),
    "131072 Gaussian 3D default": Case(_radial.Gaussian(0.1), 3, 131072, {}),
    "131072 Matern 2D h2 all": Case(_MATERN, 2, 131072, {"format": "h2", "store": "all"}),
    "131072 Matern 2D h2 none": Case(_MATERN, 2, 131072, {"format": "h2", "store": "none"}),
    "16384 Laplace 3D h2 none": Case(
        _radial.InverseDistance(), 3, 16384, {"format": "h2", "store": "none"}
    ),
    "16384 Matern 2D h all": Case(_MATERN, 2, 16384, {"format": "h", "store": "all"}),
}


class Trial:
    """The arrays of a case, and the steps that both the clock and the model measure."""

    def __init__(self, case: Case) -> None:
        rng = np.random.default_rng(0)
        self._case = case
        self._x, self._v = rng.random((case.points, case.dimension)), rng.normal(size=case.points)
        place = np.asarray if case.options else DeviceArray
        self._points, self._vector = place(self._x), place(self._v)
        self._out: Any = place(np.full(case.points, np.nan))

    def setup(self) -> None:
        kernel, options = self._case.kernel, self._case.options
        self.matrix = HMatrix(kernel, self._points, tol=TOL, backend="cuda", **options)

    def product(self) -> None:
        self.matrix.matvec(self._vector, out=self._out)

    def error(self) -> float:
        """The relative error of the last product's first rows."""
        got = self._out if isinstance(self._out, np.ndarray) else self._out.get()
        want = direct(self._case.kernel, self._x[:_CHECKED_ROWS], self._v, self._x, backend="cpu")
        return float(np.linalg.norm(got[:_CHECKED_ROWS] - want) / np.linalg.norm(want))


def simulated() -> bool:
    return any(": ptxsim" in status.details for status in _cpu.describe_backends())


def modelled_times() -> dict[str, dict[str, str]]:
    """The rows of the model's file, with milliseconds under names like "setup A100"."""
    text = importlib.resources.files(__package__).joinpath(MODEL_FILE).read_text("utf-8")
    return {row["case"]: row for row in csv.DictReader(text.splitlines())}


def _milliseconds(trial: Trial, step: str, repeats: int) -> float:
    """The fastest of some runs. A call returns when the device has finished."""
    times = []
    for _ in range(repeats):
        if step == "setup":
            vars(trial).pop("matrix", None)  # its memory is freed, and not on the clock
        start = time.perf_counter()
        getattr(trial, step)()
        times.append(time.perf_counter() - start)
    return 1e3 * min(times)


def report() -> int:
    """Prints a line per case, and returns how many failed."""
    timed, model = not simulated(), modelled_times()
    print(f"\nMilliseconds at tol={TOL:g}, with {_cpu.default_threads()} threads on the host.")
    print("The default format has its arrays on the device, and the others on the host.")
    print("The columns of the A100 and the 4090 are a model, which leaves out the host's work.")
    if not timed:
        print(
            "This is NOT A GPU but the simulator ptxsim, so nothing is timed, "
            f"and each case has 1/{_SIMULATED_SHARE} of its points."
        )
    line = functools.partial(print, flush=True)
    heads = [head for step in STEPS for head in (step, *MODELLED_GPUS)]
    line(f"  {'':33} {'format':8}", *(f"{head:>8}" for head in heads))
    failures = 0
    for name, case in CASES.items():
        try:
            trial = Trial(case if timed else case._replace(points=case.points // _SIMULATED_SHARE))
            cells = []
            for step in STEPS:
                measured = _milliseconds(trial, step, _REPEATS[step] if timed else 1)
                cells.append(f"{measured:.3f}" if timed else "-")
                cells += [model.get(name, {}).get(f"{step} {gpu}", "-") for gpu in MODELLED_GPUS]
            error, figures = trial.error(), " ".join(f"{cell:>8}" for cell in cells)
            passed = error <= TOL
            outcome = f"{trial.matrix.stats['format']:8} {figures}  error {error:.1e}"
        except Exception as problem:
            passed, outcome = False, f"{type(problem).__name__}: {problem}"
        failures += not passed
        line(f"  {'ok' if passed else 'FAILED':6} {name:26} {outcome}")
    return failures
