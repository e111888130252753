"""An approximate inverse of a shifted kernel matrix."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from . import _arrays, _cpu
from ._operator import operator_of
from ._placement import Floats, Placement, to_host
from ._progress import progress_bar

_WHOLE, _FACTOR, _TRANSPOSED_FACTOR = range(3)
_CHUNK = 8


def diagonal(shift: Any, rows: int, name: str = "shift") -> Floats:
    """A number, or one per point, as a new array with an entry per point."""
    shift = to_host(shift)
    is_number = np.isscalar(shift) or getattr(shift, "ndim", None) == 0
    values = _arrays.numbers([shift] if is_number else shift, name)
    if values.dtype.kind == "c":
        raise TypeError(f"{name} must be real")
    if values.shape not in ((1,), (rows,)):
        raise ValueError(f"{name} must be a number or of shape ({rows},), not {values.shape}")
    if not np.isfinite(values).all():
        raise ValueError(f"{name} has a NaN or infinite value")
    return np.array(np.broadcast_to(values, rows), np.float64)


class Preconditioner:
    """A positive definite approximation M of the inverse of K + shift, from K's kernel and points.

    ``solve`` builds one unless it is given one. Build it yourself to reuse it, or to pass it as
    `M` to SciPy's solvers. It never changes, so threads may share it.
    """

    dtype = np.dtype(np.float64)

    def __init__(self, K: Any, shift: Any = 0.0, *, progress: bool = False) -> None:
        operator = operator_of(K)
        with operator.together():
            block = operator.diagonal_block()
            if block is None:
                raise ValueError("a preconditioner needs a matrix that was built without y")
            self._build(*block, diagonal(shift, operator.rows), operator.threads, progress)

    @classmethod
    def _from_points(
        cls, kernel: object, x: Floats, shift: Floats, threads: int, progress: bool
    ) -> Preconditioner:
        result = object.__new__(cls)
        result._build(kernel, x, shift, threads, progress)
        return result

    def _build(
        self, kernel: object, x: Floats, shift: Floats, threads: int, progress: bool
    ) -> None:
        arrays = _arrays.capsule(x), _arrays.capsule(shift)
        with progress_bar(progress) as report:
            self._native = _cpu.Preconditioner(kernel, *arrays, threads, report)
        self.shape = (len(x), len(x))
        self._threads = threads
        self._copies: list[_DeviceCopy] = []

    def matvec(self, v: Any) -> Any:
        """M v for v of shape (n,) or (n, k), in float64 and where `v` lives."""
        placement = Placement.of(v)
        return placement.like(v, self._apply(placement.columns(v, "v", self.shape[0])))

    __matmul__ = matmat = rmatvec = rmatmat = matvec

    def __repr__(self) -> str:
        size, native = self.shape[0], self._native
        return f"<Preconditioner {size} x {size}, {native.width} per row, rank {native.rank()}>"

    def _apply(self, v: Any) -> Any:
        placement = Placement.of(v)
        if placement.host:
            return self._apply_part(v, _WHOLE)
        for copy in self._copies:
            if copy.placement == placement:
                return copy.apply(v)
        self._copies.append(_DeviceCopy(self._native, placement))
        return self._apply(v)

    def _factor(self, v: Floats) -> Floats:
        """C v, where M = CᵀC."""
        return self._apply_part(v, _FACTOR)

    def _transposed_factor(self, v: Floats) -> Floats:
        return self._apply_part(v, _TRANSPOSED_FACTOR)

    def _apply_part(self, v: Floats, part: int) -> Floats:
        out = np.empty(v.shape)
        self._native.apply(_arrays.capsule(v), _arrays.capsule(out), part, self._threads)
        return out


class _DeviceCopy:
    """The factors in an array library, applied by gathering, multiplying and summing alone."""

    def __init__(self, native: Any, placement: Placement) -> None:
        self.placement = placement
        order, columns, weights, w, t = native.arrays()
        users = np.frombuffer(order, np.int64)
        n, width, rank = len(users), native.width, native.rank()
        targets = users[np.frombuffer(columns, np.int32)]
        values = np.frombuffer(weights)
        self._forward = self._stage(targets.reshape(n, width), values.reshape(n, width))
        self._w, self._t = (
            placement.put(np.frombuffer(data).reshape(rows, -1)[:, :rank]) if rank else None
            for data, rows in ((w, n), (t, rank))
        )
        # A column of the sparse factor can be long, so its terms are summed in rounds of chunks.
        by_target = np.argsort(targets, kind="stable")
        sources, values = by_target // width, values[by_target]
        counts = np.bincount(targets, minlength=n)
        self._backward: list[Callable[[Any], Any]] = []
        while not self._backward or len(sources) > n:
            chunks = -(-counts // _CHUNK)
            gaps = chunks * _CHUNK - counts
            slots = np.arange(len(sources)) + np.repeat(np.cumsum(gaps) - gaps, counts)
            shape = (int(chunks.sum()), _CHUNK)
            index, factors = np.zeros(shape, np.int64), np.zeros(shape)
            index.flat[slots], factors.flat[slots] = sources, values
            self._backward.append(self._stage(index, factors))
            sources, values, counts = np.arange(len(index)), np.ones(len(index)), chunks

    def _stage(self, index: NDArray[np.int64], factors: Floats) -> Callable[[Any], Any]:
        where, weights = self.placement.put(index), self.placement.put(factors)
        return lambda v: (v[where] * weights).sum(1)

    def _apply_to_column(self, v: Any) -> Any:
        v = self._forward(v)
        if self._w is not None and self._t is not None:
            for middle in (self._t.T, self._t):
                v = v - self._w @ (middle @ (v @ self._w))
        for stage in self._backward:
            v = stage(v)
        return v

    def apply(self, v: Any) -> Any:
        columns = [self._apply_to_column(v[:, k]) for k in range(v.shape[1])]
        return self.placement.library.stack(columns, 1) if columns else v
