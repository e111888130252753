"""Measures the distributed matrix on the ranks of this machine, with one thread each.

Run `python -m benchmarks.distributed [speed] [balance] [traffic] [replicated] [solve]`. It needs
mpi4py and mpiexec, and starts the ranks itself. Only `speed` needs a core per rank.
"""

from __future__ import annotations

import argparse
import resource
import shutil
import subprocess
import sys
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import hmglib_py as hm
import numpy as np

from .measures import row, timed
from .workloads import FULL_SIZE, WORKLOADS, Array

# The setups, and the products after each, of which the fastest counts.
_ROUNDS, _PRODUCTS = 2, 8


class Ranks:
    """The tables. Every rank runs their methods, and rank 0 prints."""

    def __init__(self, size: int, names: list[str] | None) -> None:
        from hmglib_py import distributed
        from mpi4py import MPI

        self.world, self.alone = MPI.COMM_WORLD, MPI.COMM_SELF
        self.build = partial(distributed.HMatrix, threads=1)
        self.preconditioner = distributed.Preconditioner
        self.size, self.names = size, names

    def speed(self) -> None:
        """Speed-ups over one rank. The contenders take turns, and the best time of each counts."""
        self.row("Workload", "Store", "Setup", "2 ranks", "Product", "2 ranks", "2 threads")
        for name, kernel, x in self.workloads(["W1", "W2", "W3", "W2-clustered"]):
            for store in ("auto", "none"):
                builds = [partial(self.build, kernel, x, store=store)] * 3
                if self.world.rank == 0:
                    builds[0] = partial(builds[0], comm=self.alone)
                    builds[2] = partial(hm.HMatrix, kernel, x, format="h2", store=store, threads=2)
                times = np.full((3, 2), np.inf)
                for turn in [0, 1, 2] * _ROUNDS:
                    if turn == 1 or self.world.rank == 0:
                        times[turn] = np.minimum(times[turn], setup_and_product(builds[turn]))
                    self.rest()
                if self.world.rank == 0:
                    setup, product = (f"{seconds:.3g} s" for seconds in times[0])
                    gains = [f"{gain:.2f}" for gain in (times[0] / times[1:]).flat]
                    self.row(name, store, setup, gains[0], product, gains[1], gains[3])

    def balance(self) -> None:
        self.row("Workload", "Format", "Largest share", "Bytes", "Entries", "Time", "Error")
        for name, kernel, x in self.workloads(["W1", "W2", "W3", "W2-clustered", "W3-clustered"]):
            for format in ("h2", "h"):
                options = {"format": format, "store": "all"}
                serial = hm.HMatrix(kernel, x, **options).nbytes if self.world.rank == 0 else 1
                self.rest()
                matrix = self.build(kernel, x, **options)
                entries = matrix.stats["near_entries"] + matrix.stats["far_entries"]
                loads = np.array(self.world.allgather((matrix.nbytes, entries, own_time(matrix))))
                excess = (f"{value:.1%}" for value in loads.max(0) / loads.mean(0) - 1)
                share, error = loads[:, 0].max() / serial, matrix.estimate_error()
                self.row(name, format, f"{share:.1%}", *excess, f"{error:.1e}")
                del matrix

    def traffic(self) -> None:
        self.row("Workload", "Ranks", "Points per rank", "Most KiB sent", "Most peers")
        for size in (self.size // 4, self.size, self.size * 4):
            for name, kernel, x in self.workloads(["W2", "W3"], size):
                stats = self.build(kernel, x, store="none").stats
                sent, peers = np.max(self.world.allgather((stats["sent_bytes"], stats["peers"])), 0)
                self.row(name, self.world.size, size // self.world.size, sent // 1024, peers)

    def replicated(self) -> None:
        """What a rank's peak does not lose with more ranks is replicated."""
        self.row("Workload", "Ranks", "Peak bytes per point", "Kept bytes per point")
        before = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
        name, kernel, x = self.workloads(["W2"], 8 * self.size)[0]
        kept = self.build(kernel, x, store="none").nbytes
        peak = 1024 * (resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - before)
        most = np.max(self.world.allgather((peak, kept)), 0) / len(x)
        self.row(name, self.world.size, *(f"{value:.0f}" for value in most))

    def solve(self) -> None:
        self.row("Kernel", "Shift", "Ranks", "Iterations", "Serial")
        x = WORKLOADS["W2"].points(self.size // 16, 2)
        b = np.random.default_rng(0).normal(size=len(x))
        cases = [(hm.Matern(1.5, 0.1), 1e-2), (hm.Matern(1.5, 0.1), 1e-4), (hm.Gaussian(0.2), 1e-2)]
        for kernel, shift in cases:
            matrix = self.build(kernel, x, tol=1e-12)
            inverse = self.preconditioner(matrix, shift)
            shared = hm.solve(matrix, matrix.scatter(b), shift=shift, preconditioner=inverse)
            if self.world.rank == 0:
                serial = hm.solve(hm.HMatrix(kernel, x, tol=1e-12), b, shift=shift)
                self.row(kernel, shift, self.world.size, shared.iterations, serial.iterations)
            self.rest()

    def workloads(self, names: list[str], size: int = 0) -> list[tuple[str, hm.Kernel, Array]]:
        chosen = [(name, WORKLOADS[name]) for name in self.names or names]
        return [(name, w.kernel, w.points(size or self.size, w.dimension)) for name, w in chosen]

    def rest(self) -> None:
        """A barrier that leaves the cores alone."""
        request = self.world.Ibarrier()
        while not request.Test():
            time.sleep(0.002)

    def row(self, *cells: object) -> None:
        if self.world.rank == 0:
            row(*cells)


def setup_and_product(build: Callable[[], Any]) -> tuple[float, float]:
    seconds, matrix = timed(build)
    return seconds, best_product(matrix, time.perf_counter)


def best_product(matrix: Any, clock: Callable[[], float]) -> float:
    rows = len(getattr(matrix, "col_indices", range(matrix.shape[1])))
    v = np.random.default_rng(0).normal(size=rows)
    return timed(lambda: matrix @ v, _PRODUCTS, clock)[0]


def own_time(matrix: Any) -> float:
    """The processor time of this rank's part of a product, without its waiting for the others."""
    communicator, waited = matrix._communicator, 0.0

    def wait(requests: Any) -> None:
        nonlocal waited
        start = time.thread_time()
        type(communicator)._wait(communicator, requests)
        waited += time.thread_time() - start

    communicator._wait = wait
    seconds = best_product(matrix, lambda: time.thread_time() - waited)
    del communicator._wait
    return seconds


RANKS = {"speed": [2], "balance": [4], "traffic": [4, 16], "replicated": [4, 8], "solve": [2, 4, 8]}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tables", nargs="*", help=f"of {', '.join(RANKS)}; by default all")
    parser.add_argument("--size", type=int, default=FULL_SIZE, help="the number of points")
    parser.add_argument("--workloads", nargs="+", choices=WORKLOADS)
    parser.add_argument("--as-rank", choices=RANKS, help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.as_rank:
        return getattr(Ranks(arguments.size, arguments.workloads), arguments.as_rank)()
    if unknown := set(arguments.tables) - set(RANKS):
        parser.error(f"there is no table {unknown.pop()!r}")
    mpiexec = shutil.which("mpiexec", path=Path(sys.executable).parent) or "mpiexec"
    for table in arguments.tables or RANKS:
        for ranks in RANKS[table]:
            print(f"\n{table}, {ranks} ranks", flush=True)
            module = [sys.executable, "-m", "mpi4py", "-m", __spec__.name, *sys.argv[1:]]
            subprocess.run([mpiexec, "-n", str(ranks), *module, "--as-rank", table], check=True)


if __name__ == "__main__":
    main()
