"""Small products on one back end, compared with exact sums."""

from __future__ import annotations

import functools
import importlib
import pickle
import time
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from .interop._device_array import DeviceArray
from .kernels import _radial
from .kernels._base import Kernel
from .matrix._direct import direct
from .matrix._hmatrix import HMatrix

_TOL = 1e-6
_RNG = np.random.default_rng(0)
_X, _Y, _V = _RNG.random((2000, 2)), _RNG.random((1500, 2)), _RNG.normal(size=(2000, 9))
_MATERN = _radial.Matern(nu=1.5, length_scale=0.2)

_KERNELS = [
    _radial.Gaussian(0.3),
    *(_radial.Matern(nu, 0.3) for nu in (0.5, 1.0, 2.5)),
    _radial.RationalQuadratic(),
    _radial.InverseMultiquadric(),
    _radial.Multiquadric(),
    _radial.ThinPlateSpline(),
    _radial.Linear(),
    _radial.Cubic(),
    _radial.InverseDistance(),
    _radial.LogDistance(),
    _radial.Yukawa(),
]
_SETTINGS: list[dict[str, Any]] = [
    *({"format": form, "store": store} for form in ("h", "h2") for store in ("none", "all")),
    {"format": "h", "store": "factors", "bs_aca": 4000, "bs_dense": 50000},
    {"format": "h", "batching": False, "leaf_size": 300},
    {"rank": 40, "split": "median"},
]


def _error(got: Any, want: Any) -> float:
    return float(np.linalg.norm(got - want) / np.linalg.norm(want))


def _exact(kernel: Kernel, x: Any, y: Any) -> Any:
    return direct(kernel, x, _V[: len(x if y is None else y)], y, backend="cpu")


def _direct_sum(backend: str) -> float:
    """The one comparison with NumPy, on which the others rest."""
    s = np.sqrt(3) * np.linalg.norm(_Y[:, None] - _X, axis=2) / 0.2
    return _error(direct(_MATERN, _Y, _V, _X, backend=backend), (1 + s) * np.exp(-s) @ _V)


def _product(backend: str, kernel: Kernel, x: Any, **options: Any) -> float:
    matrix = HMatrix(kernel, x, tol=None if "rank" in options else _TOL, backend=backend, **options)
    want = _exact(kernel, x, None)
    one = _error(matrix @ _V[:, 0], (matrix @ _V)[:, 0])
    return float(np.max([_error(matrix @ _V, want), one]))


def _pickled_transpose(backend: str, **options: Any) -> float:
    matrix = HMatrix(_MATERN, _X, _Y, tol=_TOL, backend=backend, **options)
    return _error(pickle.loads(pickle.dumps(matrix)).T @ _V, _exact(_MATERN, _Y, _X))


def _own_device_arrays() -> float:
    out = DeviceArray(np.full(_V.shape, np.nan))
    HMatrix(_MATERN, DeviceArray(_X), tol=_TOL).matvec(DeviceArray(_V), out=out)
    return _error(out.get(), _exact(_MATERN, _X, None))


def _device_arrays(put: Callable[[Any], Any], get: Callable[[Any], Any]) -> float:
    v = put(_V)
    product = HMatrix(_MATERN, put(_X), tol=_TOL) @ v
    if type(product) is not type(v):
        raise TypeError(f"the product is a {type(product).__name__}")
    return _error(get(product), _exact(_MATERN, _X, None))


def _device_libraries() -> Iterator[tuple[str, Callable[[], float]]]:
    """A check for each installed array library that can use the GPU."""
    for name in ("cupy", "torch", "jax"):
        try:
            library = importlib.import_module(name)
        except ImportError:
            continue
        if name == "cupy":
            put, get = library.asarray, library.asnumpy
        elif name == "torch" and library.cuda.is_available():
            put, get = functools.partial(library.tensor, device="cuda"), lambda a: a.cpu().numpy()
        elif name == "jax" and library.default_backend() == "gpu":
            library.config.update("jax_enable_x64", True)
            put, get = library.device_put, np.asarray
        else:
            continue
        yield f"{name} arrays", functools.partial(_device_arrays, put, get)


def _checks(backend: str) -> Iterator[tuple[str, Callable[[], float]]]:
    product = functools.partial(_product, backend)
    yield "the exact sum", functools.partial(_direct_sum, backend)
    for kernel in _KERNELS:
        name = type(kernel).__name__ + (f", nu={kernel.nu}" if hasattr(kernel, "nu") else "")
        yield name, functools.partial(product, kernel, _X, format="h")
    for options in _SETTINGS:
        name = ", ".join(f"{key}={value}" for key, value in options.items())
        yield name, functools.partial(product, _MATERN, _X, **options)
    yield "float32 points in 3D", functools.partial(product, _MATERN, _V[:, :3].astype(np.float32))
    for form in ("h", "h2"):
        name = f"format={form}, rectangular, pickled, transposed"
        yield name, functools.partial(_pickled_transpose, backend, format=form)
    if backend != "thrust-host":
        for x, leaf_size in (_X, 16), (_V[:, :3], 200):
            name = f"format=spectral in {x.shape[1]}D"
            yield (
                name,
                functools.partial(product, _MATERN, x, format="spectral", leaf_size=leaf_size),
            )
    if backend == "cuda":
        yield "arrays on the device", _own_device_arrays
        yield from _device_libraries()


def check(backend: str) -> int:
    """Prints a line per check, and returns how many failed."""
    print(f"\n{backend}, tol={_TOL:g}")
    failures = 0
    for name, measure in _checks(backend):
        start = time.perf_counter()
        try:
            error = measure()
            passed, outcome = error <= _TOL, f"error {error:.1e}"
        except Exception as problem:
            passed, outcome = False, f"{type(problem).__name__}: {problem}"
        failures += not passed
        seconds = time.perf_counter() - start
        print(
            f"  {'ok' if passed else 'FAILED':6} {name:54} {seconds:5.2f} s  {outcome}", flush=True
        )
    return failures
