"""Which sites predict which targets.

A target's nearest sites suffice among scattered points. In a hole, between survey lines or outside
the data they all lie to one side, within a small patch. So a target also gets the sites that are
nearest to a cloud of places around it, which thins out with distance. Places among the points pick
them at every scale, and places in a void pick its rim. The places are rounded to grids, so that
close targets pick the same sites.

Targets then share one neighbourhood, the union of theirs, wherever that takes fewer operations.
"""

from __future__ import annotations

import functools
import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.spatial import KDTree

from ..interop._placement import Floats
from ._factorisations import fits_in_memory
from ._summaries import Indices, Summaries

# In floating-point operations of a factorisation: a value of the kernel, the calls that a group
# takes, and those that it takes with pools. Measured with one thread and a Matérn kernel.
_ENTRY_COST, _GROUP_COST, _POOLS_COST = 150, 5e5, 3e7
# Measured likewise: groups that cost less than this save less by merging than the search takes.
_MERGE_COST = 5e6
# A choice: a matrix of this order needs no look at the free memory.
_SURELY_FITS = 4096

# The rest are choices. They trade the size of a neighbourhood against its chance to suffice.
# Targets in a cell whose diagonal is at most this share of their reach have the same neighbours,
# and then this many times as many.
_CELL, _SHARED = 1.5, 1.5
# For many targets, the reach is measured on a sample with so many of the nearest sites. It is at
# least this long.
_REACH_SAMPLE, _LEAST_REACH = 12, 1e-100
# All sites are taken if that costs less than so many times a round, since it ends the rounds.
_WORTH_ALL = 3
# Unions of unions are not tried once one costs so many times as much as its parts.
_HOPELESS = 1.5
# The coordinates of the sites that are looked up at once.
_QUERIES = 2**20
# The cloud's places per nearest site, for a target in a void and for one among the points. They
# start at this share of the reach, and their number beyond a radius falls as this power of it.
_PLACES, _FIRST_RADIUS, _THINNING = (3.5, 0.4), 0.9, 0.5
# A target is among the points if the mean of its nearest sites, and the nearest one, are within
# these shares of their radius, and their least variance along an axis is this share of the largest.
_DRIFT, _GAP, _FLAT = 0.3, 0.5, 0.2
# It spreads the directions in a plane evenly, as in a sunflower.
_GOLDEN_ANGLE = math.pi * (3 - math.sqrt(5))


class Group(NamedTuple):
    targets: Indices
    sites: Indices
    operations: float


class Neighbours:
    """Coordinates are in length scales."""

    def __init__(self, summaries: Summaries, coordinates: Floats) -> None:
        self._summaries = summaries
        self._tree = KDTree(coordinates[summaries.sites], balanced_tree=False)
        shapes = [pool.weights.shape for pool in summaries.pools] or [(0, 0)]
        self._pool_sites, pool_summaries = np.mean(shapes, axis=0).tolist()
        # A value is summarised on both sides.
        self._entry_cost = _ENTRY_COST + 3 * pool_summaries

    def groups(self, targets: Floats, count: int, together: bool) -> list[Group]:
        """The cheapest groups on a tree of the targets, or one, with `count` nearest sites each."""
        whole = self._group(np.arange(len(targets)), np.arange(self._tree.n))
        if _SHARED * count >= self._tree.n:
            return [whole]
        members, centres, reaches = self._cells(targets, count)
        shared = np.array([len(rows) > 1 for rows in members])
        step, chosen = _QUERIES // (count * self._tree.m) + 1, []
        for piece in (slice(first, first + step) for first in range(0, len(centres), step)):
            chosen += self._choose(centres[piece], reaches[piece], shared[piece], count)
        if together:
            groups = [self._group(whole.targets, np.unique(np.concatenate(chosen)))]
        else:
            groups = [self._group(*cell) for cell in zip(members, chosen, strict=True)]
            if sum(group.operations for group in groups) > _MERGE_COST * len(groups):
                # The halves of this order are those of a k-d tree, and so on down.
                order = KDTree(centres, leafsize=1).indices
                groups = self._merged([groups[cell] for cell in order])[1]
        cost = sum(group.operations for group in groups)
        return [whole] if whole.operations < _WORTH_ALL * cost else groups

    def _group(self, targets: Indices, sites: Indices) -> Group:
        pools, t = self._summaries.pools, len(targets)
        size = float(self._summaries.per_site[sites].sum()) if pools else len(sites)
        if size > _SURELY_FITS and not fits_in_memory(size**2):
            return Group(targets, sites, math.inf)
        # The kernel's values, of which those within a pool come twice, and then L and L⁻¹k.
        entries = len(sites) * ((len(sites) + self._pool_sites) / 2 + t)
        operations = self._entry_cost * entries + size**2 * (size / 3 + t)
        return Group(targets, sites, operations + (_POOLS_COST if pools else _GROUP_COST))

    def _merged(self, groups: list[Group]) -> tuple[Group | None, list[Group], float]:
        """All groups as one, unless that is far too dear; their best unions, and the cost."""
        if len(groups) == 1:
            return groups[0], groups, groups[0].operations
        a, first, cost = self._merged(groups[: len(groups) // 2])
        b, second, more = self._merged(groups[len(groups) // 2 :])
        if a is None or b is None:
            return None, first + second, cost + more
        one = self._group(np.concatenate([a.targets, b.targets]), _distinct(a.sites, b.sites))
        if one.operations < cost + more:
            return one, [one], one.operations
        return (
            one if one.operations < _HOPELESS * (cost + more) else None,
            first + second,
            cost + more,
        )

    def _cells(self, targets: Floats, count: int) -> tuple[list[Indices], Floats, Floats]:
        """Targets that are close beside their reach: their indices, centres and reaches.

        A target's reach is about the distance to the last of its `count` nearest sites.
        """
        tree, rank = self._tree, count
        if len(targets) * count > 2 * tree.n:
            stride = max(count // _REACH_SAMPLE, 1)
            sample = np.random.default_rng(0).permutation(tree.n)[::stride]
            tree, rank = KDTree(tree.data[sample], balanced_tree=False), count // stride
        reaches = np.maximum(tree.query(targets, [rank])[0][:, 0], _LEAST_REACH)
        levels = np.floor(np.log2(_CELL * reaches / tree.m**0.5))[:, None]
        keys = np.c_[levels, np.floor(targets / 2**levels)]
        order = np.lexsort(keys.T)
        starts = np.flatnonzero(np.r_[True, np.diff(keys[order], axis=0).any(axis=1)])
        sums = np.add.reduceat(np.c_[targets, reaches][order], starts)
        means = sums / np.diff(np.r_[starts, len(order)])[:, None]
        return np.split(order, starts[1:]), means[:, :-1], means[:, -1]

    def _choose(
        self, centres: Floats, reaches: Floats, shared: NDArray[np.bool_], count: int
    ) -> list[Indices]:
        """The sites of each cell."""
        tree = self._tree
        distances, nearest = tree.query(centres, int(_SHARED * count) if shared.any() else count)
        # Around a target among the points, the nearest sites lie on all sides and at all distances.
        offsets = tree.data[nearest] - centres[:, None]
        drift = np.linalg.norm(offsets.mean(axis=1), axis=1)
        spreads = np.linalg.eigvalsh(offsets.transpose(0, 2, 1) @ offsets)
        radius = distances[:, -1]
        among = (drift < _DRIFT * radius) & (distances[:, 0] < _GAP * radius)
        among &= spreads[:, 0] > _FLAT * spreads[:, -1]
        around: dict[int, Indices] = {}
        for cells, places in zip((~among, among), _PLACES, strict=True):
            if cells.any():
                found = self._around(centres[cells], reaches[cells], math.ceil(places * count))
                around.update(zip(np.flatnonzero(cells).tolist(), found, strict=True))
        return [
            self._summaries.completed(
                _distinct(sites if is_shared else sites[:count], around[cell])
            )
            for cell, (sites, is_shared) in enumerate(zip(nearest, shared, strict=True))
        ]

    def _around(self, centres: Floats, reaches: Floats, count: int) -> list[Indices]:
        """The sites that are nearest to a cloud of `count` places around each centre."""
        tree = self._tree
        offsets, radii, spacings = _cloud(count, tree.m)
        farthest = np.linalg.norm(np.maximum(centres - tree.mins, tree.maxes - centres), axis=1)
        cell, place = np.nonzero(radii < (farthest / reaches)[:, None])
        steps = 2 ** np.round(np.log2(reaches[cell] * spacings[place]))[:, None]
        places = np.round((centres[cell] + reaches[cell, None] * offsets[place]) / steps) * steps
        # Equal places have equal keys, and are looked up once.
        keys = places @ np.random.default_rng(0).random(tree.m)
        _, first, inverse = np.unique(keys, return_index=True, return_inverse=True)
        sites = tree.query(places[first])[1][inverse]
        return np.split(sites, np.searchsorted(cell, np.arange(1, len(centres))))


def _distinct(first: Indices, second: Indices) -> Indices:
    both = np.sort(np.concatenate([first, second]))
    distinct: Indices = both[np.concatenate([[True], both[1:] != both[:-1]])]
    return distinct


@functools.lru_cache(maxsize=64)
def _cloud(count: int, dimension: int) -> tuple[Floats, Floats, Floats]:
    """Places around 0, their rising distances from it, and about their distances to each other."""
    beyond = 1 - (np.arange(count) + 0.5) / count
    radii = _FIRST_RADIUS * beyond ** (-1 / _THINNING)
    if dimension == 2:
        angles = _GOLDEN_ANGLE * np.arange(count)
        directions = np.c_[np.cos(angles), np.sin(angles)]
    else:
        directions = np.random.default_rng(0).standard_normal((count, dimension))
    places = directions * (radii / np.linalg.norm(directions, axis=1))[:, None]
    # A shell of relative thickness t has count * beyond * _THINNING * t places.
    sphere = 2 * math.exp(dimension / 2 * math.log(math.pi) - math.lgamma(dimension / 2))
    spacings = radii * np.clip((sphere / (count * beyond * _THINNING)) ** (1 / dimension), 1e-3, 1)
    return places, radii, spacings
