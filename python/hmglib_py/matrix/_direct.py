"""The exact product."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from .. import _cpu
from .._progress import progress_bar
from .._public import public
from .._records import KernelDescription
from ..interop import _devices
from ..interop._labels import Labels
from ..kernels._base import Kernel, with_parts
from ..kernels._complex import Part
from ..kernels._scikit_learn import for_matrix
from . import _parts
from ._options import native_options
from ._points import Points

if TYPE_CHECKING:
    from typing_extensions import CapsuleType


@public
def direct(
    kernel: Kernel | Any,
    x: Any,
    v: Any,
    y: Any = None,
    *,
    backend: str | None = None,
    threads: int | None = None,
    progress: bool = False,
) -> Any:
    """The product (A v)[i] = Σ_j kernel(x[i], y[j]) v[j], in quadratic time and linear memory.

    Parameters
    ----------
    kernel : Kernel
        Ours or scikit-learn's.
    x, y : array_like
        The points of the rows and of the columns. `y` is `x` by default.
    v : array_like
        Real or complex, of shape (m,) or (m, k), with a row for each point of `y`.
    backend, threads, progress
        As for HMatrix.

    Returns
    -------
    array
        The sums, taken in float64, of shape (n,) or (n, k) and in the array type of `v`.

    Examples
    --------
    >>> hm.direct(hm.Linear(), [0, 1, 3], [1, 1, 1])
    array([4., 3., 5.])
    """
    kernel = for_matrix(kernel, y is None)
    options = native_options(backend=backend, threads=threads)
    points = Points(kernel, x, y)
    Labels.of(v).check_rows("v", points.dimensions[1], "the points")
    stream = _devices.stream_for(x, y, v)
    with progress_bar(progress) as report:

        def multiply(part: KernelDescription, v: CapsuleType, out: CapsuleType) -> None:
            _cpu.direct(part, *points.capsules(stream), v, out, options, report, stream)

        def product(parts: list[Part]) -> Any:
            action, dtype = _parts.action(parts, multiply), _parts.dtype(parts, points.dtype)
            return _devices.product(action, points.shape, dtype, v, None, False, stream)

        return with_parts(kernel, product)
