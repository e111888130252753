import hmglib_py as hm
import numpy as np
import pytest
from matplotlib.figure import Figure


def area(collection):
    return sum(np.prod(np.ptp(path.vertices, axis=0)) for path in collection.get_paths())


@pytest.mark.parametrize("columns", [None, 700])
def test_blocks_tile_the_matrix(format, columns):
    x = np.random.default_rng(0).random((2000, 2))
    K = hm.HMatrix(hm.InverseDistance(), x, columns and x[:columns], format=format, leaf_size=32).T
    ax = Figure().subplots()
    assert K.plot(ax) is ax
    far, near = ax.collections
    assert area(far) + area(near) == K.shape[0] * K.shape[1]
    assert far.get_array().max() == K.stats["max_rank"]
    corners = np.concatenate([path.vertices for path in far.get_paths() + near.get_paths()])
    assert tuple(corners.max(axis=0)) == K.shape[::-1]


@pytest.mark.parametrize("n", [0, 1])
def test_tiny_matrices(n):
    ax = hm.HMatrix(hm.Matern(), np.zeros(n)).plot(Figure().subplots())
    ax.figure.draw_without_rendering()
    assert sum(map(area, ax.collections)) == n
