"""Compares composed kernels with a plain one, on uniform points in the unit square.

Run `python -m benchmarks.composed`. It uses one thread, and the least processor time counts.
"""

from __future__ import annotations

import argparse
from functools import partial

import hmglib_py as hm
import numpy as np

from .measures import processor_timed

ROUGH = hm.Matern(0.5, 0.1)
KERNELS = {
    "One Matérn kernel": (ROUGH, "spectral"),
    "Matérn + Gaussian": (2 * ROUGH + hm.Gaussian(3.0), "spectral"),
    "Three scales": (ROUGH + hm.Matern(1.5, 0.02) + hm.Gaussian(0.5), "spectral"),
    "Rotated Matérn": (hm.Matern(0.5, [0.2, 0.05], rotation=0.5), "spectral"),
    "One Matérn kernel, nested": (ROUGH, "h2"),
    "Two anisotropies": (ROUGH + hm.Matern(1.5, [0.5, 0.1], rotation=1.0), "h2"),
    "Matérn + Periodic * Gaussian": (ROUGH + hm.Periodic(1.0, 0.3) * hm.Gaussian(1.0), "h2"),
    "Spherical of range 0.3": (hm.Spherical(0.3), "h2"),
}
# The exact rows that measure the error, and the products of which the fastest counts.
ROWS, PRODUCTS = 200, 5


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--size", type=int, default=50_000)
    size = parser.parse_args().size
    random = np.random.default_rng(0)
    x, v = random.random((size, 2)), random.normal(size=size)
    print("| Kernel | Format | Setup | Product | Error |\n|---|---|---|---|---|")
    first = None
    for name, (kernel, format) in KERNELS.items():
        setup, matrix = processor_timed(partial(hm.HMatrix, kernel, x, format=format, threads=1))
        product = processor_timed(partial(matrix.matvec, v), PRODUCTS)[0]
        first = first or (setup, product)
        ratios = f"{setup / first[0]:.1f} | {product / first[1]:.1f}"
        print(f'| {name} | `"{format}"` | {ratios} | {matrix.estimate_error(ROWS):.0e} |')


if __name__ == "__main__":
    main()
