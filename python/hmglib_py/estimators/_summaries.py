"""Few linear summaries of crowded, noisy data, which say nearly all that the data say of the field.

Where noise hides the kernel's detail, a prediction averages over thousands of points, but over only
a few smooth modes of each cluster. So a cluster's data y are replaced by a pool of summaries

    u = Qᵀ D^-½ y ≈ Tᵀ f(Z) + white noise of variance 1,

where the orthonormal Q spans the modes whose signal is not far below the noise. The sites Z are
those of the cluster's points from which the field f on all of them follows far within the noise.
Pivoted Cholesky finds both, and neighbouring pools are pooled again while that pays. The
preconditioner pools in the same way (cpp/src/preconditioner/pooling.hpp), but may be much rougher.

A point that is in no pool is a site too, with its own datum for a summary.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import blas, block_diag, lapack

from ..interop._placement import Floats
from ._columns import squares
from ._factorisations import ROUNDING
from ._model import Model

Indices = NDArray[np.intp]


class _Cut(NamedTuple):
    """Where a pivoted Cholesky factor ends, by the trace of the rest per column, beside the noise.

    The rest of a smooth kernel falls fast, and is tied to the field far away. That of a rough
    kernel falls slowly, but is local, and more of it is harmless.
    """

    enough: float  # for any kernel
    nearly: float  # a rank that reaches this, times `extra`, is enough too
    extra: float


# Calibrated against dense solves, for Matérn and Gaussian kernels in 1 to 3 dimensions. The sites
# change a variance by up to 0.5%, which no probe sees. The summaries leave an excess of up to 0.4%.
_SITES, _SUMMARIES = _Cut(2e-5, 5e-4, 1.5), _Cut(1e-4, 8e-3, 1.3)

# The rest are choices, which trade time.
# The most sites that are pooled at once, in up to 2 dimensions and in more.
_POOL_IN_PLANE, _POOL_IN_SPACE = 256, 640
# Points are pooled if they hold less than this many degrees of freedom each, and need less than
# this many summaries each.
_CROWDED, _WORTHWHILE = 0.25, 0.7
# The least noise that is pooled, per prior variance, and the reverse. Rounding would hide less.
_LEAST_NOISE = 1e-11
# A pool is taken whole if this share of its sites is asked for.
_ASKED_SHARE = 0.125


class Pool(NamedTuple):
    sites: Indices  # among the points
    weights: Floats  # T
    vectors: Floats  # the summaries of some vectors


class Summaries:
    """The sites, which are numbered with those in no pool first, and their pools.

    `freedom` is each point's share of trace(A (A + D)⁻¹), roughly, and `coordinates` say which
    points are close. The columns of `vectors` are summarised as the data would be. The
    thresholds are multiplied by `fineness`, and with None nothing is pooled.
    """

    def __init__(
        self,
        model: Model,
        coordinates: Floats,
        freedom: Floats,
        vectors: Floats,
        fineness: float | None,
    ) -> None:
        self._fineness = fineness or 0.0
        self.model, self.vectors, self._coordinates = model, vectors, coordinates
        self._most = _POOL_IN_PLANE if model.x.shape[1] <= 2 else _POOL_IN_SPACE
        self._freedom = freedom
        prior = model.diagonal(model.x)
        noisy = np.flatnonzero(
            (model.shift > _LEAST_NOISE * prior) & (prior > _LEAST_NOISE * model.shift)
        )
        self._alone = np.ones(len(model.x), bool)
        self.pools = self._merged(*self._pool(noisy)) if len(noisy) and fineness else []
        parts = [np.flatnonzero(self._alone), *(pool.sites for pool in self.pools)]
        self.sites, self._sizes = np.concatenate(parts), np.array([len(part) for part in parts])
        self._ends = np.cumsum(self._sizes)
        counts = [self._sizes[0], *(len(pool.vectors) for pool in self.pools)]
        self.per_site = np.repeat(counts / np.maximum(self._sizes, 1), self._sizes)  # summaries
        self._part_of = np.repeat(np.arange(len(parts)), self._sizes)

    def _pool(self, points: Indices) -> tuple[list[Pool], bool]:
        """The pools of some points, and whether these are to be merged."""
        if len(points) > self._most:
            halves = [self._pool(points[half]) for half in _halves(self._coordinates[points])]
            is_open = halves[0][1] and halves[1][1]
            pools = halves[0][0] + halves[1][0]
            if not is_open or _site_count(pools) > self._most:
                pools = self._merged(*halves[0]) + self._merged(*halves[1])
            return pools, is_open and _site_count(pools) <= self._most
        if self._freedom[points].mean() > _CROWDED:
            return [], False
        scales = self.model.shift[points] ** -0.5
        pool = self._reduce(points, np.diag(scales), scales[:, None] * self.vectors[points])
        if len(pool.vectors) > _WORTHWHILE * len(points):
            return [], False
        self._alone[points] = False
        return [pool], True

    def _merged(self, pools: list[Pool], is_open: bool) -> list[Pool]:
        if not is_open or len(pools) == 1:
            return pools
        sites, weights, vectors = zip(*pools, strict=True)
        return [self._reduce(np.concatenate(sites), block_diag(*weights), np.concatenate(vectors))]

    def _reduce(self, sites: Indices, weights: Floats, vectors: Floats) -> Pool:
        """Fewer sites and summaries, for the summaries Tᵀ f(sites) + white noise."""
        x, scales = self.model.x[sites], np.sqrt(squares(weights.T))
        # With W = diag(scales), W f(sites) ≈ G ξ, where ξ is white and follows from the pivots.
        block = self.model.block(x, x) * scales * scales[:, None]
        g, pivots = _pivoted_factor(block, _SITES, self._fineness)
        # The summaries are Y ξ + noise. With YᵀY ≈ F Fᵀ on the pivots J, those along the columns of
        # Y[:, J] F[J]⁻ᵀ are Fᵀξ + noise.
        y = weights.T @ (g / scales[:, None])
        f, modes = _pivoted_factor(y.T @ y, _SUMMARIES, self._fineness)
        return Pool(
            sites[pivots],
            scales[pivots, None] * blas.dtrsm(1.0, g[pivots], f, lower=1, trans_a=1),
            blas.dtrsm(1.0, f[modes], y[:, modes].T @ vectors, lower=1),
        )

    def completed(self, chosen: Indices) -> Indices:
        """These sites in order, with the whole of each pool of which they have a fair share."""
        if not self.pools:
            return chosen
        parts, counts = np.unique(self._part_of[chosen], return_counts=True)
        whole = parts[(parts > 0) & (counts >= _ASKED_SHARE * self._sizes[parts])]
        ranges = [np.arange(self._ends[part - 1], self._ends[part]) for part in whole]
        return np.unique(np.concatenate([chosen, *ranges]))

    def split(self, chosen: Indices) -> tuple[Indices, list[Pool]]:
        """The points of the sites that stand for themselves, and the pools that are whole."""
        if not self.pools:
            return chosen, []
        parts, counts = np.unique(self._part_of[chosen], return_counts=True)
        whole = (parts > 0) & (counts == self._sizes[parts])
        points = self.sites[chosen[~np.repeat(whole, counts)]]
        return points, [self.pools[part - 1] for part in parts[whole]]


def _site_count(pools: list[Pool]) -> int:
    return sum(len(pool.sites) for pool in pools)


def _halves(points: Floats) -> tuple[Indices, Indices]:
    """The indices on either side of the median of the longest axis."""
    order = np.argpartition(points[:, np.ptp(points, axis=0).argmax()], len(points) // 2)
    return order[: len(points) // 2], order[len(points) // 2 :]


def _pivoted_factor(matrix: Floats, cut: _Cut, fineness: float) -> tuple[Floats, Indices]:
    """F with matrix ≈ F Fᵀ and at least one column, and the rows in which it is triangular."""
    enough, nearly = cut.enough * fineness, cut.nearly * fineness
    least_pivot = max(enough / len(matrix), 2 * ROUNDING * matrix.diagonal().max())
    lower, order, rank, _ = lapack.dpstrf(matrix.T, tol=least_pivot, lower=1)
    lower = np.tril(lower[:, :rank])
    rest = np.cumsum(squares(lower)[::-1])[::-1] / np.maximum(np.arange(rank), 0.5)
    needed, close = int(np.sum(rest > enough)), int(np.sum(rest > nearly))
    columns = max(min(needed, math.ceil(cut.extra * close)), 1)
    factor = np.empty((len(matrix), columns))
    factor[order - 1] = lower[:, :columns]
    return factor, order[:columns] - 1
