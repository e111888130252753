"""Evaluates with NumPy the kernels that the native code has no formula for."""

import functools
from typing import Any

import numpy as np

from .. import _cpu
from .._records import KernelDescription
from ..interop import _arrays

_WENDLAND: Any = {0: (2, [1]), 1: (4, [4, 1]), 2: (6, [35 / 3, 6, 1]), 3: (8, [32, 25, 8, 1])}
_MODELS = ("spherical", "wendland", "periodic", "radial_periodic", "constant")


def for_native_code(kernel: KernelDescription) -> KernelDescription:
    if not (kernel.parts or kernel.rotation or kernel.family in _MODELS):
        return kernel

    def block(rows: bytearray, cols: bytearray, m: int, n: int) -> Any:
        x, y = np.frombuffer(rows).reshape(m, -1), np.frombuffer(cols).reshape(n, -1)
        return np.ascontiguousarray(_values(kernel, x, y) / kernel.variance)

    source = _cpu.python_source(block, False, "custom" not in repr(kernel))
    return KernelDescription("custom", (1.0,), kernel.variance, 0.0, source)


def _values(kernel: KernelDescription, x: Any, y: Any) -> Any:
    if kernel.parts:
        combine = np.add if kernel.family == "sum" else np.multiply
        return functools.reduce(combine, (_values(part, x, y) for part in kernel.parts))
    if kernel.rotation:
        rotation = np.reshape(kernel.rotation, (x.shape[1],) * 2)
        x, y = (x - y[0]) @ rotation, (y - y[0]) @ rotation
    out = np.ones((len(x), len(y)))
    if kernel.family not in _MODELS:
        capsules = _arrays.capsule(x), _arrays.capsule(y), _arrays.capsule(out)
        _cpu.kernel_block(kernel._replace(rotation=()), *capsules, 1)
        return out
    steps = (x[:, None] - y) / kernel.length_scale
    r = np.linalg.norm(steps, axis=2)
    if kernel.family == "spherical":
        out = np.maximum(1 - r, 0) ** 2 * (1 + r / 2)
    elif kernel.family == "wendland":
        power, polynomial = _WENDLAND[int(kernel.shape)]
        out = np.maximum(1 - r, 0) ** power * np.polyval(polynomial, r)
    elif kernel.family != "constant":
        phases = steps if kernel.family == "periodic" else r[..., None]
        out = np.exp(-2 * (np.sin(np.pi * phases) ** 2).sum(axis=2) / kernel.shape**2)
    return kernel.variance * out
