"""Callbacks that use the library while it is running them."""

import hmglib_py as hm
import numpy as np
import pytest
from reference import dense, worst_error

KERNEL = hm.Matern(length_scale=0.3)
X = np.random.default_rng(0).random((500, 2))


def by_direct(x, y):
    return hm.direct(KERNEL, x, np.eye(len(y)), y)


def by_matrix(x, y):
    return hm.HMatrix(KERNEL, x, y, tol=1e-10, store="none") @ np.eye(len(y))


def by_solving(x, y):
    identity = hm.HMatrix(hm.Gaussian(1e-9), X[:50], tol=1e-12)
    return by_direct(x, y) * hm.solve(identity, np.ones(50)).x[0]


def by_custom_kernel(x, y):
    return hm.direct(hm.CustomKernel(by_direct), x, np.eye(len(y)), y)


@pytest.mark.parametrize("threads", [1, 2])
@pytest.mark.parametrize("f", [by_direct, by_matrix, by_solving, by_custom_kernel])
def test_a_kernel_may_use_the_library(f, threads):
    matrix = hm.HMatrix(hm.CustomKernel(f), X, store="none", leaf_size=64, threads=threads)
    assert worst_error(matrix, dense(KERNEL, X)) <= 1e-6


def test_entries_may_come_from_another_matrix(format):
    x = X[:200]
    inner, identity = hm.HMatrix(KERNEL, x, tol=1e-10, format=format, store="none"), np.eye(200)
    outer = hm.HMatrix.from_entries(
        lambda rows, cols: (inner @ identity[:, cols])[rows], x, format=format, store="none"
    )
    assert worst_error(outer, dense(KERNEL, x)) <= 1e-6


def test_an_error_of_the_inner_call_reaches_the_outer_caller():
    kernel = hm.CustomKernel(lambda x, y: by_direct(x * np.nan, y))
    with pytest.raises(ValueError, match="x has a NaN"):
        hm.HMatrix(kernel, X)
