"""The package's only calls that differ between operating systems."""

import os
import sys
import time

CUDA_DRIVER = "nvcuda.dll" if sys.platform == "win32" else "libcuda.so.1"


def usable_cores() -> set[int]:
    """Only Linux tells Python which cores a process is bound to."""
    if hasattr(os, "sched_getaffinity"):
        return os.sched_getaffinity(0)
    return set(range(os.cpu_count() or 1))


def yield_core() -> None:
    """Lets another process run on this core, if one is waiting."""
    if hasattr(os, "sched_yield"):
        os.sched_yield()
    else:
        time.sleep(0)
