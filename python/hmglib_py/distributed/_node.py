"""A rank's part of the cores, the memory and the GPUs of its node."""

from __future__ import annotations

import ctypes
import os
from typing import Any

from .. import _cpu
from .._records import Options
from ._communicator import Communicator
from ._os import CUDA_DRIVER

# The shares of the free memory that a serial matrix may take, without a `store` and with one.
_AUTO_SHARE, _EXPLICIT_SHARE = 0.5, 0.9


def claim(communicator: Communicator, options: Options) -> Options:
    """The options, with defaults that leave the node's other ranks as much as this one."""
    if options.backend == "cuda":
        # Asking for the back ends first would start CUDA on GPU 0, in every rank.
        try:
            select_gpu(ctypes.CDLL(CUDA_DRIVER), communicator.node_rank)
        except OSError:
            pass  # the back end says that there is no driver
        except RuntimeError:
            if "cuda" in _cpu.backends():
                raise
    elif communicator.node_size > 1 and options.max_memory is None:
        share = _AUTO_SHARE if options.store in (None, "auto") else _EXPLICIT_SHARE
        allowance = share * _cpu.available_memory() / communicator.node_size
        options = options._replace(max_memory=max(int(allowance), 1))
    return options._replace(threads=options.threads or _threads(communicator))


def _threads(communicator: Communicator) -> int:
    alone = _cpu.default_threads()
    # OMP_NUM_THREADS is meant per rank, whereas a container's quota is for all.
    shared = len(communicator.cores) if os.environ.get("OMP_NUM_THREADS") else alone
    return max(min(alone, shared // communicator.core_sharers), 1)


def select_gpu(driver: Any, node_rank: int) -> None:
    """Makes a GPU current on this thread, as cudaSetDevice does. Surplus ranks share GPUs."""

    def call(name: str, *arguments: Any) -> None:
        if code := getattr(driver, name)(*arguments):
            raise RuntimeError(f"cannot select this rank's GPU: {name} gave CUDA error {code}")

    count, device, context = ctypes.c_int(), ctypes.c_int(), ctypes.c_void_p()
    call("cuInit", 0)
    call("cuDeviceGetCount", ctypes.pointer(count))
    call("cuDeviceGet", ctypes.pointer(device), node_rank % count.value)
    call("cuDevicePrimaryCtxRetain", ctypes.pointer(context), device)
    call("cuCtxSetCurrent", context)
