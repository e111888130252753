"""The parts of the benchmark. Each yields labelled records for one workload."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

from .contenders import OURS, PEERS
from .runner import Record, Runner
from .workloads import GAUSSIANS

Records = Iterator[tuple[str, Record]]
VECTORS = 16
_MAIN = ("W1", "W2", "W3", "W4")


def peers(runner: Runner, workload: str, contender: str) -> Records:
    if contender in OURS or workload in PEERS[contender]:
        yield contender, runner.contend(contender, workload)


def vectors(runner: Runner, workload: str, contender: str) -> Records:
    yield contender, runner.contend(contender, workload, vectors=VECTORS)


def threads(runner: Runner, workload: str, contender: str) -> Records:
    one, many = runner.contend(contender, workload, threads=1), runner.contend(contender, workload)
    yield contender, one if "failure" in one else many | {"serial": one}


def direct(runner: Runner, workload: str, contender: str) -> Records:
    for shape in ("square", "rectangular"):
        settings = {"rectangular": shape == "rectangular"}
        yield shape, runner.run("direct", workload, settings, size=runner.size // 8)


def defaults(runner: Runner, workload: str, contender: str) -> Records:
    """The contender, and its neighbours: each has one setting changed from what it chose."""
    chosen = runner.contend(contender, workload)
    yield contender, chosen
    if "failure" in chosen:
        return
    stats = chosen["stats"]
    other_format = "h" if stats["format"] == "h2" else "h2"
    for name in (f"{stats['format']}-all", f"{stats['format']}-none", f"{other_format}-all"):
        yield name, runner.contend(name, workload)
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
    "peers": Part(peers, contenders=("auto", "h2-all", "h2-factors", "h2-none", "h-all", *PEERS)),
    "vectors": Part(vectors, contenders=("auto", "h2-none")),
    "threads": Part(threads, contenders=("auto", "h2-none")),
    "direct": Part(direct),
    "defaults": Part(defaults, (*_MAIN, "elevation", "airports")),
    "scales": Part(peers, tuple(GAUSSIANS)),
    # With nothing stored, every size runs in the same mode.
    "growth": Part(growth, ("W2", "W2-clustered", "W3", "W3-clustered"), ("h2-none",)),
    "largest": Part(largest, ("W1",)),
}
