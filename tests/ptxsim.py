"""What tests can ask of ci/ptxsim, when the back end "cuda" is linked to it."""

import contextlib
import ctypes
import os
import types
import weakref
from ctypes import byref, c_char_p, c_int, c_size_t, c_uint64, c_void_p

import hmglib_py  # noqa: F401 (its plug-in loads the library)
import numpy as np
import pytest

try:
    _library = ctypes.CDLL("libptxsim.so", mode=os.RTLD_NOLOAD)
except OSError:
    _library = None

loaded = _library is not None
needed = pytest.mark.skipif(not loaded, reason="needs ptxsim: run ci/simulate")

COUNTS = (
    "calls",
    "launches",
    "uploads",
    "uploaded_bytes",
    "downloads",
    "downloaded_bytes",
    "device_copies",
    "fills",
    "syncs",
    "allocations",
    "allocated_bytes",
    "refused_allocations",
    "live_allocations",
    "live_bytes",
)
_DEVICE_TO_HOST = 2


def _call(result, name, *arguments):
    return ctypes.CFUNCTYPE(result)((name, _library))(*arguments)


def _cuda(name, *arguments):
    if status := _call(c_int, name, *arguments):
        raise RuntimeError(f"{name} gave CUDA error {status}")


def count(name):
    """One of COUNTS, since the process began."""
    return _call(c_uint64, "ptxsim_count", c_char_p(name.encode()))


@contextlib.contextmanager
def counting():
    """Gives an object that, after the block, has the growth of each of COUNTS as an attribute."""
    before, growth = {name: count(name) for name in COUNTS}, types.SimpleNamespace()
    try:
        yield growth
    finally:
        vars(growth).update({name: count(name) - before[name] for name in COUNTS})


@contextlib.contextmanager
def failing_allocations(after, count=2**62):
    """Within the block, `after` allocations succeed and the next `count` run out of memory."""
    _call(None, "ptxsim_fail_allocations", c_uint64(after), c_uint64(count))
    try:
        yield
    finally:
        _call(None, "ptxsim_fail_allocations", c_uint64(0), c_uint64(0))


def _query(name):
    value = c_int()
    _cuda(name, byref(value))
    return value.value


def devices():
    return _query("cudaGetDeviceCount")


def current_device():
    return _query("cudaGetDevice")


@contextlib.contextmanager
def selected(device):
    before = current_device()
    _cuda("cudaSetDevice", device)
    try:
        yield
    finally:
        _cuda("cudaSetDevice", before)


def new_stream(device):
    stream = c_void_p()
    with selected(device):
        _cuda("cudaStreamCreate", byref(stream))
    return stream.value


def launches_on(stream):
    return _call(c_uint64, "ptxsim_launches_on", c_void_p(stream))


def host_view(address):
    """Where the host can reach the bytes at a device's address. None for other memory."""
    return _call(c_void_p, "ptxsim_host_view", c_void_p(address))


def device_address(view):
    """The inverse of host_view."""
    return _call(c_void_p, "ptxsim_device_address", c_void_p(view))


def place(values, device):
    """Copies values to a device, uncounted and with their strides, and returns the host's view."""
    low, high = np.lib.array_utils.byte_bounds(values)
    address, size = c_void_p(), max(high - low, 1)
    with selected(device):
        _cuda("cudaMalloc", byref(address), c_size_t(size))
    memory = (ctypes.c_char * size).from_address(host_view(address.value))
    weakref.finalize(memory, _call, c_int, "cudaFree", address)
    view = np.ndarray(values.shape, values.dtype, memory, values.ctypes.data - low, values.strides)
    view[...] = values
    return view


def download(view):
    """A copy of the values in a view of device memory. It counts as a download."""
    low, high = np.lib.array_utils.byte_bounds(view)
    if view.size:
        source, target = c_void_p(device_address(low)), ctypes.create_string_buffer(high - low)
        _cuda("cudaMemcpy", target, source, c_size_t(high - low), _DEVICE_TO_HOST)
    return view.copy()
