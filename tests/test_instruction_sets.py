"""Each instruction set keeps the tolerance. It is chosen once, so each gets a process."""

import hmglib_py as hm
import pytest

LEVELS = ["baseline", "avx2", "avx512"]
SCRIPT = """
import numpy as np, hmglib_py as hm
from reference import FORMULAS, dense, relative_error, worst_error

x, y = np.random.default_rng(0).random((2, 403, 2))
for kernel in [getattr(hm, name)(length_scale=0.3) for name in FORMULAS] + [hm.Matern(0.8)]:
    for cols in (None, y[:301]):
        exact = dense(kernel, x, cols)
        v = y[: exact.shape[1], 0]
        assert relative_error(hm.direct(kernel, x, v, cols), exact @ v) < 1e-13, kernel
        for format, store in (("h", "all"), ("h2", "none")):
            for tol in (1e-5, 1e-11):
                options = {"tol": tol, "format": format, "store": store, "leaf_size": 21}
                matrix = hm.HMatrix(kernel, x, cols, **options)
                assert worst_error(matrix, exact) <= tol, (kernel, options)
                assert relative_error(matrix @ v, (matrix @ np.c_[v, v, v])[:, 2]) < 1e-13
print(hm._cpu.simd)
"""


@pytest.mark.parametrize("level", LEVELS)
def test_every_kernel(run_python, level):
    if LEVELS.index(level) > LEVELS.index(hm._cpu.simd):
        pytest.skip(f"this processor has no {level}")
    assert run_python(SCRIPT, HMGLIB_SIMD=level) == level
