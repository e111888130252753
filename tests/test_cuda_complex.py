"""Helmholtz's kernel on the back end "cuda". test_complex.py has formats "h" and "h2" there too."""

import hmglib_py as hm
import numpy as np
import pytest
from device_stand_ins import to_device
from reference import dense, relative_error

pytestmark = pytest.mark.skipif(
    "cuda" not in hm.backends(), reason='the back end "cuda" needs a GPU, or ci/simulate'
)


@pytest.mark.parametrize(
    ("wavenumber", "dimension", "format"),
    [(3, 3, "spectral"), (40, 2, "spectral"), (9 + 2j, 2, "spectral"), (9, 2, "h2"), (9, 2, "h")],
)
def test_products_on_a_device(wavenumber, dimension, format):
    rng, kernel = np.random.default_rng(0), hm.Helmholtz(wavenumber)
    x, v = rng.random((250, dimension)), rng.normal(size=250)
    x[1] = x[0]
    K = hm.HMatrix(kernel, to_device(x), tol=1e-4, format=format, leaf_size=40)
    assert (K.stats["backend"], K.stats["far_entries"] > 0) == ("cuda", True)
    assert relative_error((K.H @ to_device(v)).get(), dense(kernel, x).conj() @ v) <= 1e-4


def test_the_exact_sum_and_a_solve():
    rng, kernel = np.random.default_rng(0), hm.Helmholtz(9)
    x, v = rng.random((100, 3)), rng.normal(size=(100, 2)) @ [1, 1j]
    exact = dense(kernel, x)
    assert relative_error(hm.direct(kernel, to_device(x), to_device(v)).get(), exact @ v) <= 1e-13
    solution = hm.solve(hm.HMatrix(kernel, x, backend="cuda", tol=1e-9), v, shift=100j)
    assert relative_error(exact @ solution.x + 100j * solution.x, v) <= 1e-6
