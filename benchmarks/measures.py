"""The clocks, the error and the Markdown tables of the benchmarks."""

from __future__ import annotations

import time
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

T = TypeVar("T")


def timed(
    work: Callable[[], T], repeats: int = 1, clock: Callable[[], float] = time.perf_counter
) -> tuple[float, T]:
    """The seconds of the fastest run, and the result of the last."""
    times = []
    for _ in range(repeats):
        result = None  # its memory is freed, and not on the clock
        start = clock()
        result = work()
        times.append(clock() - start)
    return min(times), result


def processor_timed(work: Callable[[], T], repeats: int = 1) -> tuple[float, T]:
    return timed(work, repeats, time.process_time)


def relative_error(got: Any, exact: Any) -> float:
    return float(np.linalg.norm(got - exact) / np.linalg.norm(exact))


def row(*cells: object) -> None:
    print("|", " | ".join(map(str, cells)), "|", flush=True)


def header(*cells: str) -> None:
    print()
    row(*cells)
    row(*["---"] * len(cells))
