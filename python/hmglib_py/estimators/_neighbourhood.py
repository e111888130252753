"""Kriging from some sites: many small sets of plain data natively, and any one set with LAPACK."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.linalg import blas, lapack

from .. import _cpu
from ..interop import _arrays
from ..interop._placement import Floats
from ..kernels._base import describe
from ._columns import squares
from ._factorisations import HARMLESS, ROUNDING
from ._summaries import Indices, Summaries

# Measured: the native factorisation, which is not blocked for the cache, is the faster one for up
# to about so many points.
MOST_NATIVE = 900

# Choices: the rows of a covariance that are evaluated at once, and the entries in a block with
# targets.
_STRIP, _BLOCK_ENTRIES = 192, 2**21


class Kriged(NamedTuple):
    """A row per target."""

    variances: Floats  # NaN if the sites' covariance is singular
    rounding: Floats  # their errors
    predictions: Floats  # from the summaries' vectors as data


def krige_natively(
    summaries: Summaries, sites: list[Indices], targets: Floats, counts: list[int], prior: Floats
) -> Kriged:
    """Each set of sites, taken as plain data, predicts the next so many of the targets."""
    model, vectors = summaries.model, summaries.vectors
    # The variance is at least wᵀDw. Where that leaves room for harm, w is computed.
    with_weights = not ROUNDING * prior.max() < HARMLESS * model.shift.min()
    members, out = (
        summaries.sites[np.concatenate(sites)],
        np.zeros((len(targets), 2 + len(vectors.T))),
    )
    x, shift, data, at, to = map(_arrays.capsule, (model.x, model.shift, vectors, targets, out))
    indices, member_ends, target_ends = (
        np.asarray(array, np.int64).tobytes()
        for array in (members, np.cumsum([len(chosen) for chosen in sites]), np.cumsum(counts))
    )
    _cpu.krige(
        describe(model.kernel),
        x,
        shift,
        data,
        at,
        indices,
        member_ends,
        target_ends,
        with_weights,
        to,
        model.threads,
    )
    variances = prior - out[:, 0]
    weights = out[:, 1] if with_weights else np.abs(variances) / model.shift.min()
    return Kriged(variances, ROUNDING * prior * (1 + weights), out[:, 2:])


class _Block(NamedTuple):
    sites: slice
    summaries: slice
    weights: Floats | None  # None if the summaries are the sites' own data


class Neighbourhood:
    """Kriging from the summaries of some sites. Raises LinAlgError if they are singular."""

    def __init__(self, summaries: Summaries, chosen: Indices) -> None:
        self._model = model = summaries.model
        points, pools = summaries.split(chosen)
        self._x = model.x[np.concatenate([points, *(pool.sites for pool in pools)])]
        ends = [*range(0, len(points), _STRIP), len(points)]
        self._blocks = [_Block(rows, rows, None) for rows in map(slice, ends, ends[1:])]
        vectors, gains = [summaries.vectors[points]], [np.ones(len(points))]
        site = size = len(points)
        for pool in pools:
            weights, count = pool.weights, len(pool.vectors)
            rows = slice(site, site + len(weights)), slice(size, size + count)
            self._blocks.append(_Block(*rows, weights))
            site, size = site + len(weights), size + count
            vectors.append(pool.vectors)
            gains.append(squares(weights))
        self._noise = np.r_[model.shift[points], np.ones(size - len(points))]
        self._gains = np.concatenate(gains)  # of the rounding errors in the kernel's values
        self._lower, failed = lapack.dpotrf(self._covariance().T, lower=1, overwrite_a=1, clean=0)
        if failed:
            raise np.linalg.LinAlgError
        self._vectors = self._whiten(np.concatenate(vectors))

    def _covariance(self) -> Floats:
        """Its upper triangle, strip by strip."""
        blocks, size = self._blocks, len(self._noise)
        matrix, first = np.empty((size, size)), 0
        for last, block in enumerate(blocks):
            site, row = blocks[first].sites.start, blocks[first].summaries.start
            if block.sites.stop - site >= _STRIP or block is blocks[-1]:
                values = self._model.block(self._x[site : block.sites.stop], self._x[site:])
                values = _summarise(blocks[first : last + 1], values)
                matrix[row : block.summaries.stop, row:] = _summarise(blocks[first:], values.T).T
                first = last + 1
        matrix.flat[:: size + 1] += self._noise
        return matrix

    def _whiten(self, columns: Floats) -> Floats:
        """(L⁻¹ columns)ᵀ, which overwrites them."""
        rows: Floats = blas.dtrsm(1.0, self._lower, columns.T, 1, 1, 1, overwrite_b=1)
        return rows

    def whitened(self, targets: Floats) -> Floats:
        """A row per target: its covariances with the summaries, once these are whitened."""
        return self._whiten(_summarise(self._blocks, self._model.block(self._x, targets)))

    def predict(self, targets: Floats, prior: Floats) -> Kriged:
        variances, weights = np.empty((2, len(targets)))
        predictions = np.empty((len(targets), len(self._vectors)))
        step = max(_BLOCK_ENTRIES // len(self._x), _STRIP)
        for first in range(0, len(targets), step):
            piece = slice(first, first + step)
            rows = self.whitened(targets[piece])
            variances[piece] = prior[piece] - squares(rows.T)
            predictions[piece] = rows @ self._vectors.T
            if (ROUNDING * prior[piece].max() * self._gains < HARMLESS * self._noise).all():
                weights[piece] = np.abs(variances[piece]) * np.max(self._gains / self._noise)
            else:
                weights[piece] = blas.dtrsm(1.0, self._lower, rows, 1, 1) ** 2 @ self._gains
        return Kriged(variances, ROUNDING * prior * (1 + weights), predictions)


def _summarise(blocks: list[_Block], values: Floats) -> Floats:
    """From a row per site of these consecutive blocks to a row per summary."""
    if blocks[-1].weights is None:
        return values
    site, row = blocks[0].sites.start, blocks[0].summaries.start
    result = np.empty((blocks[-1].summaries.stop - row, values.shape[1]))
    for sites, summaries, weights in blocks:
        part = values[sites.start - site : sites.stop - site]
        result[summaries.start - row : summaries.stop - row] = (
            part if weights is None else weights.T @ part
        )
    return result
