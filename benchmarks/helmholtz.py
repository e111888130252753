"""The Helmholtz kernel: beside fmm3dpy, and as the wavelengths grow.

Run `python -m benchmarks.helmholtz`. It uses one thread, and the least processor time counts.
Wavelengths are counted along the side of a cube of uniform points, or the diameter of a sphere.
"""

from __future__ import annotations

import argparse
import os
import warnings

import hmglib_py as hm
import numpy as np

from .measures import processor_timed, relative_error
from .workloads import Array

# The exact rows that measure the error, and the products of which the fastest counts.
ROWS, PRODUCTS = 300, 3


class Case:
    def __init__(self, shape: str, size: int, wavelengths: float) -> None:
        random = np.random.default_rng(0)
        self.x = random.random((size, 3))
        if shape == "sphere":
            self.x = random.normal(size=(size, 3))
            self.x /= 2 * np.linalg.norm(self.x, axis=1, keepdims=True)
        self.k = 2 * np.pi * wavelengths
        self.v = random.normal(size=(size, 2)) @ [1, 1j]
        self.kernel = hm.Helmholtz(self.k) / (4 * np.pi)
        rows = self.x[:ROWS]
        spent, self.exact = processor_timed(
            lambda: hm.direct(self.kernel, rows, self.v, self.x, threads=1)
        )
        self.exact_time = spent * size / len(rows)

    def error(self, product: Array) -> float:
        return relative_error(product[:ROWS], self.exact)

    def ours(self, tol: float) -> tuple[hm.HMatrix, float, float, float]:
        """The matrix, the times of its setup and its product, and the error."""
        setup, matrix = processor_timed(lambda: hm.HMatrix(self.kernel, self.x, tol=tol, threads=1))
        spent, product = processor_timed(lambda: matrix @ self.v, PRODUCTS)
        return matrix, setup, spent, self.error(product)


def peer(case: Case, name: str, eps: float) -> None:
    """Our tol is tightened until the measured error is at most the peer's."""
    os.environ["OMP_NUM_THREADS"] = "1"
    import fmm3dpy

    spent, out = processor_timed(
        lambda: fmm3dpy.hfmm3d(eps=eps, zk=complex(case.k), sources=case.x.T, charges=case.v, pg=1)
    )
    theirs = case.error(out.pot)
    tol = 30 * theirs
    while (result := case.ours(tol))[-1] > theirs:
        tol *= min(theirs / result[-1], 0.5)
    _, setup, product, error = result
    print(
        f"| {name} | {eps:.0e} | {spent:.1f} | {theirs:.0e} | {tol:.0e} | {setup:.2f} | "
        f"{product:.2f} | {error:.0e} | {spent / product:.1f} |"
    )


def growth(case: Case, name: str, wavelengths: float) -> None:
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", hm.CompressionWarning)
        matrix, setup, product, error = case.ours(1e-6)
    print(
        f"| {name} | {wavelengths:g} | {matrix.stats['format']} | {setup:.2f} | {product:.2f} | "
        f"{matrix.nbytes / 2**20:.0f} | {error:.0e} | {case.exact_time:.0f} | {bool(caught)} |"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--size", type=int, default=2**16)
    parser.add_argument(
        "--parts", nargs="+", choices=["peer", "growth"], default=["peer", "growth"]
    )
    parser.add_argument(
        "--shapes", nargs="+", choices=["cube", "sphere"], default=["cube", "sphere"]
    )
    parser.add_argument("--eps", nargs="+", type=float, default=[1e-3, 1e-6], help="fmm3dpy's")
    parser.add_argument("--wavelengths", nargs="+", type=float, default=[0.1, 5, 10, 15])
    chosen = parser.parse_args()
    if "peer" in chosen.parts:
        print("| Points | eps | fmm3dpy, s | Error | tol | Setup, s | Product, s | Error | Ratio |")
        for shape in chosen.shapes:
            for eps in chosen.eps:
                peer(Case(shape, chosen.size, 5), shape, eps)
    if "growth" in chosen.parts:
        print(
            "| Points | Wavelengths | Format | Setup, s | Product, s | MiB | Error | direct, s | "
            "Warned |"
        )
        for shape in chosen.shapes:
            for wavelengths in chosen.wavelengths:
                growth(Case(shape, chosen.size, wavelengths), shape, wavelengths)


if __name__ == "__main__":
    main()
