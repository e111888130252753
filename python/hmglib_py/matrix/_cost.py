"""Warnings that a matrix costs about as much as a dense one. No constant here affects more."""

from __future__ import annotations

import math

import numpy as np

from .._errors import CompressionWarning
from .._records import Options
from .._warn import warn
from ..interop._libraries import on_device
from ..interop._placement import Floats
from ..kernels._base import Constant, Kernel
from ..kernels._helmholtz import Helmholtz
from ._parts import Terms
from ._points import Points

# Choices. A warning comes above so many dimensions, from so many points up, if the matrix has this
# share of a dense one's entries. A complex one gets it in any dimension, from more points up.
_EASY_DIMENSIONS, _FEW_POINTS, _NEARLY_DENSE, _FEW_COMPLEX_POINTS = 3, 1000, 0.8, 10_000
# Choices: the points that a forecast looks at, and the radians below which an axis counts as flat.
_SAMPLE, _FLAT = 4096, 0.5
# Calibrated on a cube and a sphere with `python -m benchmarks.helmholtz`: across w wavelengths, a
# spectral product costs as much as (w + 2)³ times so many entries. It reaches the second number of
# wavelengths, less the third per digit.
_ENTRIES_PER_CUBE, _SPECTRAL_REACH, _REACH_PER_DIGIT = 1.2e5, 25, 0.9


def warn_of_short_waves(kernel: Kernel, points: Points, options: Options) -> bool:
    """Warns before the setup, where Helmholtz's waves are too short for any format to gain much."""
    leaves = [leaf for leaf in kernel._leaves() if not isinstance(leaf, Constant)]
    waves = [leaf._checked_wavenumber() for leaf in leaves if isinstance(leaf, Helmholtz)]
    n = points.shape[0]
    if not waves or len(waves) < len(leaves) or n < _FEW_COMPLEX_POINTS:
        return False
    tol = options.tol or 1e-6
    if points.y is not None or on_device(points.x) or options.rank or not 0 < tol < 1:
        return False
    k, digits = max(waves, key=lambda k: abs(k.real)), -math.log10(tol)
    x = points.x[np.random.default_rng(0).integers(n, size=_SAMPLE)].reshape(_SAMPLE, -1)
    if not x.size or not (np.abs(x) < 1e50).all():
        return False
    x = x.astype(np.float64)
    side = np.ptp(x, axis=0).max()
    wavelengths = abs(k.real) * side / (2 * math.pi)
    # Damping ends the waves before they have crossed the points.
    if wavelengths < 1 or k.imag * side > -math.log(tol):
        return False
    spectral = (
        options.format != "h2" and options.format != "h" and options.backend != "thrust-host"
    ) and wavelengths < _SPECTRAL_REACH - _REACH_PER_DIGIT * digits
    if spectral and _ENTRIES_PER_CUBE * (wavelengths + 2) ** 3 < _NEARLY_DENSE * n**2:
        return False
    if _skeleton_share(abs(k.real) * x, n, digits) ** 2 < _NEARLY_DENSE:
        return False
    warn(
        f"little compresses across {wavelengths:.3g} wavelengths with {n} points, so this matrix "
        "will cost about as much as a dense one, and its setup may take long",
        ["use hmglib_py.direct, which needs no setup", "a looser tol"],
        CompressionWarning,
    )
    return True


def _skeleton_share(x: Floats, n: int, digits: float) -> float:
    """The share of n points that the largest far clusters keep, from a sample in radians.

    A cluster of diameter δ has a rank of about (δ / 2 + digits)², the spherical harmonics up to
    that degree. In a plane it has the circular ones only, and on a line next to none.
    """
    spreads = np.linalg.svd(x - x.mean(axis=0), compute_uv=False) / math.sqrt(len(x))
    axes = min(int(np.sum(spreads > _FLAT)), 3)
    # The largest clusters with a far field are a quarter of the extent wide.
    quarters = np.minimum((x - x.min(axis=0)) * (4 / np.ptp(x, axis=0).max()), 3).astype(int)
    boxes = np.unique(quarters, axis=0, return_inverse=True)[1].ravel()
    kept = 0.0
    for box in range(boxes.max() + 1):
        own = x[boxes == box]
        degree = math.hypot(*np.ptp(own, axis=0)) / 2 + digits
        kept += min(len(own) / len(x), (1, digits, 4 * degree, degree**2)[axes] / n)
    return kept


def warn_if_dense(terms: Terms, points: Points, cures: list[str]) -> None:
    """Warns after the setup, from the entries that the matrix has."""
    if points.dimension > _EASY_DIMENSIONS and min(points.shape) >= _FEW_POINTS:
        where, cure = f"in {points.dimension} dimensions", "use fewer dimensions"
    elif terms[0][0] is not None and min(points.shape) >= _FEW_COMPLEX_POINTS:
        where, cure = "where a kernel oscillates between near points", "use hmglib_py.direct"
    else:
        return
    stats = (part.stats() for _, part in terms)
    entries = max((s.near_entries + s.far_entries) * (1 + s.symmetric) for s in stats)
    if entries > _NEARLY_DENSE * points.shape[0] * points.shape[1]:
        cause = f"little compresses {where}, so this matrix costs about as much as a dense one"
        warn(cause, [cure, *cures], CompressionWarning)
