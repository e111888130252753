"""The paper's studies on any back end: python -m benchmarks.paper --backend cuda

Each study writes a figure and a table. The paper's sizes need a GPU; --shrink makes them smaller.
"""

from __future__ import annotations

import argparse
import csv
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import hmglib_py as hm
import numpy as np
from matplotlib.figure import Figure

from .measures import timed
from .workloads import halton


class Point(NamedTuple):
    panel: str
    curve: str
    x: float
    y: float


def paper_kernel(name: str, dimension: int) -> hm.Kernel:
    if name == "Gaussian":
        return hm.Gaussian(length_scale=0.5**0.5)
    beta = 1 + dimension / 2
    return hm.Matern(1.0, 2**0.5, variance=1 / (2 ** (beta - 1) * math.gamma(beta)))


@dataclass
class Bench:
    backend: str
    shrink: int
    trials: int

    def size(self, exponent: int) -> int:
        return 1 << max(exponent - self.shrink, 8)

    def leaf(self, paper_leaf: int) -> int:
        """Shrinks half as fast as the sizes, which keeps both dense and far blocks."""
        return max(paper_leaf >> (self.shrink + 1) // 2, 16)

    def build(self, x: Any, kernel: str = "Gaussian", **options: Any) -> hm.HMatrix:
        paper = {"rank": 16, "eta": 1.5, "split": "median", "format": "h", "store": "none"}
        chosen: dict[str, Any] = paper | options
        return hm.HMatrix(paper_kernel(kernel, x.shape[1]), x, backend=self.backend, **chosen)

    def seconds(self, work: Callable[[], object]) -> float:
        """The fastest trial. Calls return only when a device has finished."""
        return timed(work, self.trials)[0]

    def setup(self, x: Any, **options: Any) -> float:
        return self.seconds(lambda: self.build(x, **options))

    def product(self, x: Any, **options: Any) -> float:
        matrix, v = self.build(x, **options), np.random.default_rng(0).random(len(x))
        return self.seconds(lambda: matrix @ v)


def convergence(bench: Bench) -> Iterator[Point]:
    n = bench.size(15)
    v = np.random.default_rng(0).random((n, 5))
    for dimension in (2, 3):
        x = halton(n, dimension)
        for name in ("Gaussian", "Matern"):
            exact = hm.direct(paper_kernel(name, dimension), x, v, backend=bench.backend)
            for rank in (2, 4, 8, 16, 24, 32, 48):
                matrix = bench.build(x, name, rank=rank, leaf_size=bench.leaf(256), store="auto")
                errors = np.linalg.norm(matrix @ v - exact, axis=0) / np.linalg.norm(exact, axis=0)
                yield Point(f"Relative error, d = {dimension}", name, rank, errors.mean())


def complexity(bench: Bench) -> Iterator[Point]:
    leaf = bench.leaf(2048)
    for dimension in (2, 3):
        panel = f"Seconds, d = {dimension}"
        for n in sorted({bench.size(exponent) for exponent in range(16, 23)}):
            x = halton(n, dimension)
            yield Point(panel, "setup", n, bench.setup(x, leaf_size=leaf))
            for curve, store in (("product, NP", "none"), ("product, P", "factors")):
                try:
                    yield Point(panel, curve, n, bench.product(x, leaf_size=leaf, store=store))
                except MemoryError as error:
                    print(f"{curve} is left out at N = {n}: {error}")


# A setup that stores nothing is the geometry and one ACA of all far blocks. A product with stored
# factors and a given bs_dense is mostly the assembly and application of dense blocks.
_ACA, _DENSE = "ACA: seconds per setup", "Dense blocks: seconds per product"


def batch_sizes(bench: Bench) -> Iterator[Point]:
    x = halton(bench.size(20), 2)
    for leaf in (bench.leaf(1024), bench.leaf(2048)):
        for exponent in range(17, 28, 2):
            size, curve = bench.size(exponent), f"leaf {leaf}"
            yield Point(_ACA, curve, size, bench.setup(x, leaf_size=leaf, bs_aca=size))
            seconds = bench.product(x, leaf_size=leaf, store="factors", bs_dense=size)
            yield Point(_DENSE, curve, size, seconds)


def batching(bench: Bench) -> Iterator[Point]:
    leaf = bench.leaf(2048)
    batched = {"bs_aca": bench.size(25), "bs_dense": bench.size(27)}
    for n in sorted({bench.size(exponent) for exponent in range(16, 21)}):
        x = halton(n, 2)
        for curve, options in (("batched", batched), ("not batched", {"batching": False})):
            yield Point(_ACA, curve, n, bench.setup(x, leaf_size=leaf, **options))
            seconds = bench.product(x, leaf_size=leaf, store="factors", **options)
            yield Point(_DENSE, curve, n, seconds)


# Each with the label of its x axis.
STUDIES: dict[str, tuple[Callable[[Bench], Iterator[Point]], str]] = {
    "convergence": (convergence, "rank k"),
    "complexity": (complexity, "N"),
    "batch-sizes": (batch_sizes, "batch size"),
    "batching": (batching, "N"),
}


def plot(points: list[Point], x_label: str, title: str) -> Figure:
    figure = Figure(figsize=(9, 3.6), layout="constrained")
    figure.suptitle(title)
    panels = list(dict.fromkeys(point.panel for point in points))
    for ax, panel in zip(figure.subplots(1, len(panels), squeeze=False)[0], panels, strict=True):
        shown = [point for point in points if point.panel == panel]
        for curve in dict.fromkeys(point.curve for point in shown):
            x, y = zip(*((p.x, p.y) for p in shown if p.curve == curve), strict=True)
            ax.plot(x, y, marker="o", label=curve)
        scale = "linear" if x_label == "rank k" else "log"
        ax.set(title=panel, xlabel=x_label, xscale=scale, yscale="log")
        ax.legend()
    return figure


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--study", action="append", choices=STUDIES, help="by default, all")
    parser.add_argument("--backend", choices=hm.backends(), default=hm.backends()[-1])
    parser.add_argument("--shrink", type=int, help="halve sizes this often; 0 on cuda, else 6")
    parser.add_argument("--trials", type=int, default=3)
    parser.add_argument("--output", type=Path, default=Path("build/paper"))
    given = parser.parse_args(arguments)
    shrink = given.shrink if given.shrink is not None else 0 if given.backend == "cuda" else 6
    bench = Bench(given.backend, shrink, given.trials)
    given.output.mkdir(parents=True, exist_ok=True)
    for name in given.study or STUDIES:
        study, x_label = STUDIES[name]
        title = f"{name} on {bench.backend}"
        if bench.backend == "cpu" and name.startswith("batch"):
            title += ", which ignores the batch options"
        points = []
        for point in study(bench):
            print(f"{name}: {point.panel}; {point.curve}; {point.x}: {point.y:.3g}", flush=True)
            points.append(point)
        stem = given.output / f"{name}-{bench.backend}"
        with stem.with_suffix(".csv").open("w", newline="") as file:
            csv.writer(file).writerows([("panel", "curve", x_label, "value"), *points])
        plot(points, x_label, title).savefig(stem.with_suffix(".png"), dpi=120)


if __name__ == "__main__":
    main()
