"""Interpolation of each target from its nearest points alone.

With M = [A + D, P; Pᵀ, 0] on a neighbourhood, the value at t is λᵀd, where the cardinal weights λ
are the first part of M⁻¹[φ(x, t); p(t)]. So outputs cost one product each, and no solve. Targets
with the same neighbours share a factorisation, and many small systems go through LAPACK in one
call. One more right-hand side, a random mixture of the outputs, shows whether the data are met.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from scipy.spatial import KDTree

from .._errors import ConvergenceWarning
from .._progress import progress_bar
from .._warn import advise, warn
from ..interop._placement import Floats
from . import _workspace
from ._columns import root_mean_square, squares
from ._goals import DATA_ROUNDING, SLACK
from ._interpolant import Interpolant, in_range
from ._model import Model
from ._monomials import Monomials
from ._nugget import FIRST_NUGGET

_Indices = NDArray[np.integer]

# These are choices, not calibrations.
# The entries of a batch, which should stay near the second cache, and those of one search.
_BATCH_ENTRIES, _SEARCH_ENTRIES = 2**17, 2**20
# A batch pads its neighbourhoods to a number of targets with so many leading bits: by a quarter.
_LEADING_BITS = 3
# A residual beyond this share of the data shows that rounding has taken over.
_SPOILT = 1e-2


class Neighbourhoods:
    def __init__(self, model: Model, data: Floats, count: int, degree: int, rtol: float) -> None:
        self._model, self._data = in_range(model, degree), data
        self._count, self._degree, self._rtol = count, degree, rtol
        self._size = count + math.comb(model.x.shape[1] + degree, model.x.shape[1])
        # A power of 2 changes no neighbour, and keeps squared distances within range.
        self._unit = float(np.ldexp(1.0, np.frexp(max(map(np.ptp, model.x.T)))[1]))
        self._tree = KDTree(model.x / self._unit)
        self._probe = _mixture(data, centred=degree >= 0)

    def __call__(self, x: Floats, gradient: bool = False) -> Floats:
        values = np.empty((*x.shape[: 1 + gradient], self._data.shape[1]))
        if self._count == len(self._data) > _workspace.DENSE_POINTS:
            return self._whole(x, gradient)
        residuals, complaint = [np.empty(0)], ""
        with progress_bar(self._model.progress) as report:
            for near, rows, done in self._batches(x):
                if self._count > _workspace.DENSE_POINTS:
                    for points, targets in zip(near, rows, strict=True):
                        values[targets] = self._fit(points)(x[targets], gradient)
                else:
                    cardinal, residual, flat = self._cardinal_weights(near, x[rows], gradient)
                    found = cardinal @ self._data.take(near, axis=0)
                    values[rows] = found.reshape(*rows.shape, *values.shape[1:])
                    residuals.append(residual)
                    complaint = complaint or flat
                if report:
                    report("interpolating", done)
        if complaint:
            warn(f"in some neighbourhoods, {complaint}", category=ConvergenceWarning)
        self._warn(np.concatenate(residuals))
        return values

    @cached_property
    def _whole(self) -> Interpolant:
        return self._fit(np.arange(len(self._data)))

    def _fit(self, near: _Indices) -> Interpolant:
        model = self._model.on(near.astype(np.intp))
        return Interpolant.fit(model, self._data[near], self._degree, self._rtol)[0]

    def _nearest(self, x: Floats) -> _Indices:
        """Each target's neighbours, in the order of the points."""
        count, step = self._count, _SEARCH_ENTRIES // self._count + 1
        nearest: _Indices = np.empty((len(x), count), np.int32 if self._tree.n < 2**31 else np.intp)
        for first in range(0, len(x), step):
            found = self._tree.query(x[first : first + step] / self._unit, count)[1]
            nearest[first : first + step] = found.reshape(-1, count)
        if nearest.max(initial=0) >= self._tree.n:
            raise ValueError("x is so far from the points that its distances overflow float64")
        nearest.sort()
        return nearest

    def _batches(self, x: Floats) -> Iterator[tuple[_Indices, _Indices, float]]:
        """Some neighbourhoods, equally many targets of each, and the share that is then done."""
        nearest, size = self._nearest(x), self._size
        if len(x) == 1:
            yield nearest, np.zeros((1, 1), np.intp), 1.0
            return
        keys = nearest.view(f"V{nearest.strides[0]}").ravel() if len(x) else np.empty(0)
        order = keys.argsort()
        begins = np.ones(len(x), bool)
        begins[1:] = keys[order[1:]] != keys[order[:-1]]
        if self._count <= _workspace.DENSE_POINTS:
            # A neighbourhood with very many targets is taken in parts, which bounds the memory.
            begins[:: max(_BATCH_ENTRIES // size, 4 * size)] = True
        starts = np.flatnonzero(begins)
        counts = np.diff(starts, append=len(x))
        grain = 2 ** np.maximum(np.frexp(counts)[1] - _LEADING_BITS, 0)
        widths, done = -(-counts // grain) * grain, 0
        for width in np.unique(widths):
            alike = np.flatnonzero(widths == width)
            step = max(_BATCH_ENTRIES // ((size + width) * (size + self._data.shape[1])), 1)
            for first in range(0, len(alike), step):
                some = alike[first : first + step, None]
                rows = order[starts[some] + np.minimum(np.arange(width), counts[some] - 1)]
                done += len(some)
                yield nearest[rows[:, 0]], rows, done / len(starts)

    def _cardinal_weights(
        self, near: _Indices, targets: Floats, gradient: bool
    ) -> tuple[Floats, Floats, str]:
        """A row of weights per target of each neighbourhood, the probe's residuals, any complaint.

        For the gradient, each target has a row per axis, from the derivatives of φ and p.
        """
        model, count, size = self._model, self._count, self._size
        # Each block has M, the probe and the targets as rows. Stand-ins keep the places at first.
        points = model.x.take(near, axis=0)
        stand_ins = points[:, [0] * (size - count + 1)]
        axes = targets.shape[2]
        places = targets.repeat(axes, axis=1) if gradient else targets
        rows = np.concatenate([points, stand_ins, places], axis=1)
        blocks = model.blocks(rows, rows[:, :size])
        monomials = Monomials(points, self._degree)
        blocks[:, :, count:] = monomials(rows)
        if gradient:
            slopes = monomials.gradient(targets)
            for axis in range(axes):
                derived = blocks[:, size + 1 + axis :: axes]
                derived[..., :count] = model.blocks(targets, points, axis)
                derived[..., count:] = slopes[:, :, axis]
        blocks[:, count : size + 1, count:] = 0
        tail = blocks[:, :count, count:]
        blocks[:, count:size, :count] = tail.swapaxes(1, 2)
        blocks[:, size, :count] = self._probe[near]
        diagonal = slice(0, count * (size + 1), size + 1)
        blocks.reshape(len(near), -1)[:, diagonal] += model.shift[near]
        complaint = monomials.require_full_rank(tail)

        cardinal, residuals = self._solve(blocks, blocks)
        if not residuals.max() < _SPOILT:
            spoilt = np.flatnonzero(~(residuals < _SPOILT))
            # As in _nugget.py, but with one δ.
            plain, shifted = blocks[spoilt], blocks[spoilt]
            norms = np.linalg.norm(plain[:, 0, :count], axis=1, keepdims=True)
            shifted.reshape(len(spoilt), -1)[:, diagonal] += FIRST_NUGGET * norms
            smooth, misfits = self._solve(shifted, plain)
            better = ~(residuals[spoilt] < misfits)
            cardinal[spoilt[better]], residuals[spoilt[better]] = smooth[better], misfits[better]
        return cardinal, residuals, complaint

    def _solve(self, blocks: Floats, plain: Floats) -> tuple[Floats, Floats]:
        """The cardinal weights by `blocks`, and the probe's residuals against the plain ones."""
        count, size = self._count, self._size
        columns = blocks.swapaxes(1, 2)  # M is symmetric, and LAPACK reads columns
        try:
            solved = np.asarray(np.linalg.solve(columns[..., :size], columns[..., size:]), float)
        except np.linalg.LinAlgError:
            raise np.linalg.LinAlgError(advise("Singular matrix", self._model.cures)) from None
        with np.errstate(all="ignore"):
            misses = (plain[:, :count] @ solved[:, :, :1])[..., 0] - plain[:, size, :count]
            residuals = root_mean_square(misses.T)
        return solved[:, :count, 1:].swapaxes(1, 2), residuals

    def _warn(self, residuals: Floats) -> None:
        if missed := np.count_nonzero(~(residuals <= max(self._rtol, SLACK * DATA_ROUNDING))):
            cause = (
                f"in {missed} of {len(residuals)} neighbourhoods the residual is up to "
                f"{residuals.max():.2g}, above rtol={self._rtol:.2g}: the matrix is too close to "
                "singular for float64"
            )
            warn(cause, [*self._model.cures, "loosen rtol"], ConvergenceWarning)


def _mixture(data: Floats, centred: bool) -> Floats:
    """A random sum of the columns, each in units of its size, with a root mean square near 1."""
    columns = data - data[0] if centred else data
    columns = columns / np.maximum(np.maximum(columns.max(axis=0), -columns.min(axis=0)), 1e-300)
    if centred:
        columns -= columns.mean(axis=0)
    sizes = np.sqrt(squares(columns) * columns.shape[1] / len(columns))
    factors = np.random.default_rng(0).normal(size=len(sizes))
    factors /= np.sqrt(np.mean(factors**2)) * np.where(sizes > 0, sizes, 1)
    mixture: Floats = np.einsum("ij,j->i", columns, factors)
    return mixture
