"""The parts of the benchmark. Each yields labelled records for one workload."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

from .contenders import OURS, PEERS
from .runner import Record, Runner
from .workloads import GAUSSIANS

Records = Iterator[tuple[str, Record]]
VECTORS = 16
# The products in a whole job: a prediction, and a fit.
PRODUCTS = (1, 10)
_MAIN = ("W1", "W2", "W3", "W4")
_JOBS = (*_MAIN, "gaussian-2d-0.03", "gaussian-3d-0.1")
_FOR_VECTORS = ("W1", "W2", "W3", "airports")


def job_seconds(record: Record, products: int) -> float:
    return float(record["setup"] + record["first"] + (products - 1) * record["product"])


def peers(runner: Runner, workload: str, contender: str) -> Records:
    if contender in OURS or workload in PEERS[contender]:
        yield contender, runner.contend(contender, workload)


def vectors(runner: Runner, workload: str, contender: str) -> Records:
    yield contender, runner.contend(contender, workload, vectors=VECTORS)


def threads(runner: Runner, workload: str, contender: str) -> Records:
    one, many = runner.contend(contender, workload, threads=1), runner.contend(contender, workload)
    yield contender, one if "failure" in one else many | {"serial": one}


def defaults(runner: Runner, workload: str, contender: str) -> Records:
    """The contender, and its neighbours: each has one setting changed from what it chose."""
    chosen = runner.contend(contender, workload)
    yield contender, chosen
    if "failure" in chosen:
        return
    stats = chosen["stats"]
    changes = {
        "half the leaf_size": {"leaf_size": stats["leaf_size"] // 2},
        "twice the leaf_size": {"leaf_size": stats["leaf_size"] * 2},
        "half the eta": {"eta": stats["eta"] / 2},
        "twice the eta": {"eta": stats["eta"] * 2},
    }
    for label, change in changes.items():
        yield label, runner.run("hmglib", workload, OURS[contender] | change)


def growth(runner: Runner, workload: str, contender: str) -> Records:
    for size in (runner.size, 4 * runner.size, 16 * runner.size):
        yield f"{contender}, {size:,} points", runner.contend(contender, workload, size=size)


def largest(runner: Runner, workload: str, contender: str) -> Records:
    yield contender, runner.contend(contender, workload, size=256 * runner.size)


@dataclass(frozen=True)
class Part:
    measure: Callable[[Runner, str, str], Records]
    workloads: Sequence[str] = _MAIN
    contenders: Sequence[str] = ("auto",)


PARTS = {
    "peers": Part(peers, _JOBS, ("auto", "auto-none", *PEERS)),
    "vectors": Part(vectors, _FOR_VECTORS, ("spectral", "h2-all", "h2-none", "h-all")),
    "threads": Part(threads, ("W2", "W3")),
    # With nothing stored, every size runs in the same mode.
    "growth": Part(growth, ("W2", "W2-clustered", "W3", "W3-clustered"), ("auto-none",)),
    "largest": Part(largest, ("W1",)),
    # These serve to tune the library. They fill no table, and run only on request.
    "defaults": Part(defaults, (*_MAIN, "elevation", "airports"), ("h2-all",)),
    "scales": Part(peers, tuple(GAUSSIANS)),
}
