"""Measures one job in this process: its JSON is the argument, and the result is printed."""

from __future__ import annotations

import json
import sys
from pathlib import Path
from typing import Any

import numpy as np

from .contenders import LIBRARIES, Product
from .measures import relative_error, timed
from .native import UnavailableError
from .workloads import Array

MOST_PRODUCTS = 20


def resident_mib(field: str) -> float:
    status = Path("/proc/self/status").read_text()
    return int(status.split(f"{field}:")[1].split()[0]) / 1024


def time_products(product: Product, v: Array) -> tuple[list[float], Array]:
    """The times and the result of a second's products, or of three if they fit in 3 s."""
    times: list[float] = []
    while len(times) < MOST_PRODUCTS and sum(times) < (3 if len(times) < 3 else 1):
        result = None  # so that the peak holds only one
        seconds, result = timed(lambda: product(v))
        times.append(seconds)
    return times, result


def measure(job: dict[str, Any]) -> dict[str, Any]:
    contender = LIBRARIES[job["library"]](job["workload"], job["threads"])
    with np.load(job["data"]) as data:
        x, v, rows, exact = (data[key] for key in ("x", "v", "rows", "exact"))
    baseline = resident_mib("VmRSS")
    setup, product = timed(lambda: contender.set_up(x, job["settings"]))
    times, result = time_products(product, v)
    peak = resident_mib("VmHWM")
    record = {
        "n": len(x),
        "setup": setup,
        "first": times[0],
        "product": min(times),
        "peak": peak,
        "added": peak - baseline,
        "error": relative_error(result[rows], exact),
        "stats": contender.stats(),
    }
    if job["vectors"] > 1:
        many = np.random.default_rng(1).normal(size=(len(x), job["vectors"]))
        record["many"] = min(time_products(product, many)[0])
    return record


if __name__ == "__main__":
    try:
        print(json.dumps(measure(json.loads(sys.argv[1]))))
    except (ImportError, MemoryError, UnavailableError) as error:
        sys.exit(str(error))
