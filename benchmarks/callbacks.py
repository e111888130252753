"""Compares custom kernels: a C++ functor, a numba callback, and NumPy functions.

Run `python -m benchmarks.callbacks`. It needs numba and a C++ compiler. All contenders do the same
work in one process, in turns, and the best of their times counts.
"""

from __future__ import annotations

import argparse
import ctypes
import math
import os
import subprocess
import tempfile
from collections.abc import Callable
from typing import Any

import hmglib_py as hm
import numba
import numpy as np

from .measures import timed
from .runner import ROOT
from .workloads import Array, halton

# Each formula of r2, the squared distance, is valid in C++ and in Python.
FORMULAS = {
    "exponential": "exp(-sqrt(r2) * (1 + x0))",
    "rational": "(1 + x0) / sqrt(r2 + 1e-4)",
}

FUNCTOR = """
#include <cmath>
#include "hmglib/custom_kernel.hpp"
extern "C" const void* source() {
  static const auto kernel = hmglib::custom_kernel<3>([](const double* x, const double* y) {
    const double x0 = x[0], a = x0 - y[0], b = x[1] - y[1], c = x[2] - y[2];
    const double r2 = a * a + b * b + c * c;
    return FORMULA;
  });
  return &kernel.source;
}
"""


class Functor(hm.Kernel):
    """The source that a C++ user's functor becomes, compiled with -O2."""

    _family = "custom"

    def __init__(self, formula: str) -> None:
        with tempfile.TemporaryDirectory() as folder:
            library = f"{folder}/functor.so"
            flags = ["-std=c++17", "-O2", "-shared", "-fPIC", f"-I{ROOT}/cpp/include"]
            command = [os.environ.get("CXX", "c++"), *flags, "-xc++", "-", "-o", library]
            subprocess.run(command, input=FUNCTOR.replace("FORMULA", formula).encode(), check=True)
            source = ctypes.CDLL(library).source
        source.restype = pointer = ctypes.c_void_p
        signature = ctypes.PYFUNCTYPE(ctypes.py_object, pointer, pointer, pointer)
        self.capsule = signature(("PyCapsule_New", ctypes.pythonapi))(source(), None, None)

    def _describe(self) -> Any:
        return super()._describe()._replace(source=self.capsule)


def _function(formula: str, library: Any) -> Callable[[Any, Any], Any]:
    return eval(f"lambda r2, x0: {formula}", {"exp": library.exp, "sqrt": library.sqrt})


def compiled(formula: str) -> Any:
    entry = numba.njit(_function(formula, math), error_model="numpy")

    @numba.cfunc("void(CPointer(f8), i8, CPointer(f8), i8, i8, CPointer(f8))", error_model="numpy")
    def block(x: Any, m: int, y: Any, n: int, d: int, out: Any) -> None:
        for i in range(m):
            x0, x1, x2 = x[3 * i], x[3 * i + 1], x[3 * i + 2]
            for j in range(n):
                a, b, c = x0 - y[3 * j], x1 - y[3 * j + 1], x2 - y[3 * j + 2]
                out[i * n + j] = entry(a * a + b * b + c * c, x0)

    return block


def vectorised(formula: str) -> Callable[[Array, Array], Array]:
    entry = _function(formula, np)
    return lambda x, y: entry(sum((x[:, [a]] - y[:, a]) ** 2 for a in range(3)), x[:, :1])


def best_times(jobs: dict[str, Callable[[], object]], repeats: int) -> dict[str, float]:
    times = dict.fromkeys(jobs, math.inf)
    for _ in range(repeats):
        for name, job in jobs.items():
            times[name] = min(times[name], timed(job)[0])
    return times


def compare(name: str, arguments: argparse.Namespace) -> None:
    formula, x = FORMULAS[name], halton(arguments.size, 3)
    kernels = {
        "C++": Functor(formula),
        "numba": hm.CustomKernel(compiled(formula)),
        "NumPy": hm.CustomKernel(vectorised(formula)),
    }

    def row(work: str, job: Callable[[str], object]) -> None:
        times = best_times({key: lambda key=key: job(key) for key in kernels}, arguments.repeats)
        ratios = " | ".join(f"{times[key] / times['C++']:.2f}" for key in ("numba", "NumPy"))
        print(f"| {name} | {work} | {times['C++']:.3f} | {ratios} |", flush=True)

    for format in arguments.formats:
        matrices = {}

        def build(key: str, format: Any = format, matrices: Any = matrices) -> None:
            options = {"tol": 1e-5, "format": format, "threads": arguments.threads}
            matrices[key] = hm.HMatrix(kernels[key], x, store="factors", **options)

        row(f"setup, {format}", build)
        errors = [matrix.estimate_error() for matrix in matrices.values()]
        if max(errors) > min(1e-5, 1.2 * min(errors)):
            raise RuntimeError(f"the errors are not comparable: {errors}")
    v = np.ones(len(x))
    row("direct", lambda key: hm.direct(kernels[key], x[:4096], v, x, threads=arguments.threads))


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.callbacks", description=__doc__)
    parser.add_argument("--size", type=int, default=16384, help="points")
    parser.add_argument("--threads", type=int, default=2)
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--formats", nargs="+", choices=["h2", "h"], default=["h2", "h"])
    arguments = parser.parse_args()
    print("| Kernel | Work | C++, s | numba / C++ | NumPy / C++ |\n|---|---|---|---|---|")
    for name in FORMULAS:
        compare(name, arguments)


if __name__ == "__main__":
    main()
