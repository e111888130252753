import copy
import ctypes
import gc
import subprocess
import sys
import threading
import traceback
import weakref

import hmglib_py as hm
import numpy as np
import pytest
from reference import distances, worst_error


def points(n, dimension=2, seed=0):
    return np.random.default_rng(seed).random((n, dimension))


def skewed(x, y):
    """Neither symmetric nor translation invariant."""
    return (1 + x[:, :1]) * np.exp(-distances(x, y) * (1 + y[:, -1])) + np.outer(x[:, 0], y[:, -1])


def gibbs(x, y):
    a, b = 0.1 + 0.3 * x[:, :1], 0.1 + 0.3 * y[:, 0]
    return 2 * a * b / (a * a + b * b) * np.exp(-(distances(x, y) ** 2) / (a * a + b * b))


def wendland(x, y):
    r = np.minimum(distances(x, y, 0.2), 1)
    return (1 - r) ** 4 * (4 * r + 1)


def causal(x, y):
    return np.where(x[:, :1] > y[:, 0], np.exp(-distances(x, y)), 0)


def shifted(x, y):
    """Its peak lies far from the diagonal."""
    return np.exp(-(distances(x + 0.4, y, 0.1) ** 2))


def zero(x, y):
    return np.zeros((len(x), len(y)))


@pytest.mark.parametrize("f", [skewed, gibbs, wendland, causal, shifted, zero])
def test_keeps_the_tolerance_both_ways(f):
    x = points(1500)
    matrix = hm.HMatrix(hm.CustomKernel(f), x, tol=1e-6, leaf_size=48)
    exact = f(x, x)
    assert not matrix.stats["symmetric"]
    assert worst_error(matrix, exact) <= 1e-6
    probes = np.random.default_rng(0).normal(size=(1500, 16)) / 4
    assert np.linalg.norm(matrix.T @ probes - exact.T @ probes) <= 1e-6 * np.linalg.norm(exact)


@pytest.mark.parametrize("store", ["none", "all"])
def test_rectangular_matrix(format, store):
    x, y = points(900, 3), points(600, 3, seed=1) + 0.5
    matrix = hm.HMatrix(hm.CustomKernel(skewed), x, y, format=format, store=store, tol=1e-5)
    assert matrix.stats["far_blocks"] > 0
    assert worst_error(matrix, skewed(x, y)) <= 1e-5


def test_a_declared_symmetry_saves_work(format):
    x = points(1200)
    told, untold = (hm.HMatrix(hm.CustomKernel(gibbs, s), x, format=format) for s in (True, False))
    assert worst_error(told, gibbs(x, x)) <= 1e-6
    assert told.stats["near_entries"] < 0.7 * untold.stats["near_entries"]


def test_a_false_symmetry_is_noticed():
    with pytest.raises(hm.ToleranceError):
        hm.HMatrix(hm.CustomKernel(skewed, symmetric=True), points(500))


def test_from_entries_gets_the_users_indices(format):
    x, y = points(700), points(500, seed=1)
    weights = np.random.default_rng(2).uniform(0.5, 2, 700)
    exact = weights[:, None] * skewed(x, y)

    def entries(rows, cols):
        assert rows.dtype == cols.dtype == np.int64
        return exact[np.ix_(rows, cols)]

    matrix = hm.HMatrix.from_entries(entries, x, y, format=format, leaf_size=32)
    assert worst_error(matrix, exact) <= 1e-6


def test_direct():
    x, y, v = points(300), points(400, seed=1), points(400, 3)
    np.testing.assert_allclose(hm.direct(hm.CustomKernel(skewed), x, v, y), skewed(x, y) @ v, 1e-13)


def test_points_of_one_axis_come_as_columns():
    x = np.linspace(0, 1, 300, dtype=np.float32)
    got = hm.direct(hm.CustomKernel(lambda x, y: x - 2 * y.T), x, np.ones(300))
    np.testing.assert_allclose(got, 300 * x.astype(float) - 2 * x.sum(dtype=float), atol=1e-10)


def test_a_back_end_runs_the_kernel_or_says_that_it_cannot(backend):
    x, kernel = points(400), hm.CustomKernel(skewed)
    try:
        matrix = hm.HMatrix(kernel, x, backend=backend)
    except RuntimeError as error:
        refusal = str(error)
    else:
        assert worst_error(matrix, skewed(x, x)) <= 1e-6
        return
    assert backend != "cpu"
    assert backend in refusal
    assert "kernel" in refusal


@pytest.mark.parametrize(
    "convert",
    [np.asfortranarray, np.ndarray.tolist, lambda a: a.astype(">f8"), lambda a: a.astype(np.int32)],
)
def test_blocks_of_any_layout(convert):
    table = np.random.default_rng(0).integers(9, size=(60, 60)).astype(float)
    matrix = hm.HMatrix.from_entries(lambda i, j: convert(table[np.ix_(i, j)]), points(60))
    np.testing.assert_allclose(matrix @ np.eye(60), table, atol=1e-12)


@pytest.mark.parametrize(
    ("f", "error", "message"),
    [
        (lambda x, y: skewed(y, x), ValueError, r"returned shape \(\d+, \d+\) for \d+ rows"),
        (lambda x, y: skewed(x, y).ravel(), ValueError, "returned shape"),
        (lambda x, y: skewed(x, y)[..., None], ValueError, "returned shape"),
        (lambda x, y: 1.0, ValueError, "the kernel's block must have"),
        (lambda x, y: None, TypeError, "returned None"),
        (lambda x, y: skewed(x, y).astype(str), TypeError, "must hold numbers"),
        (lambda x, y: np.ma.masked_greater(skewed(x, y), 0), ValueError, "masked"),
        (3, TypeError, "f must be a function"),
    ],
)
def test_bad_blocks(f, error, message):
    with pytest.raises(error, match=message):
        hm.HMatrix(hm.CustomKernel(f), points(400))


@pytest.mark.parametrize("bad", [np.nan, np.inf])
def test_an_entry_that_is_not_finite_is_named(bad):
    def entries(rows, cols):
        return np.where((rows[:, None] == 123) & (cols == 123), bad, 1.0)

    with pytest.raises(ValueError, match="NaN or infinity for row 123, column 123"):
        hm.HMatrix.from_entries(entries, points(400))


class Failure(BaseException):
    pass


@pytest.mark.parametrize("share", [0, 0.3, 0.6, 0.9])
def test_an_exception_arrives_intact_from_any_phase(format, share):
    calls, limit, failure = [], np.inf, Failure("mine")

    def failing(x, y):
        calls.append(None)
        if len(calls) > limit:
            raise failure
        return skewed(x, y)

    def build():
        hm.HMatrix(hm.CustomKernel(failing), points(500), format=format, threads=3, leaf_size=64)

    build()
    limit = len(calls) * (1 + share)
    with pytest.raises(Failure) as caught:
        build()
    assert caught.value is failure
    assert "failing" in [frame.name for frame in traceback.extract_tb(failure.__traceback__)]


def test_a_matrix_survives_an_exception_in_a_product():
    x, broken = points(800), []

    def flaky(x, y):
        return broken[1] if broken else skewed(x, y)

    matrix = hm.HMatrix(hm.CustomKernel(flaky), x, store="none", threads=2)
    before = matrix @ x
    broken.append(True)
    with pytest.raises(IndexError):
        matrix @ x
    broken.clear()
    np.testing.assert_array_equal(matrix @ x, before)


def test_f_may_keep_and_overwrite_its_arguments(format):
    x, kept = points(600), []

    def greedy(x, y):
        block = skewed(x, y)
        x[:], y[:] = np.nan, np.nan
        kept.extend([x, y])
        return block

    matrix = hm.HMatrix(hm.CustomKernel(greedy), x, format=format)
    assert worst_error(matrix, skewed(x, x)) <= 1e-6
    del matrix
    assert all(np.isnan(array).all() for array in kept)


def test_numpys_error_state_holds_on_every_thread():
    def singular(x, y):
        return np.nan_to_num(1 / distances(x, y), posinf=0)

    x = points(1500)
    with np.errstate(divide="ignore"):
        got = hm.direct(hm.CustomKernel(singular), x, np.ones(1500), threads=4)
    np.testing.assert_allclose(got, hm.direct(hm.InverseDistance(), x, np.ones(1500)), 1e-12)


def test_one_thread_means_the_calling_one():
    seen = set()

    def recording(x, y):
        seen.add(threading.get_ident())
        return skewed(x, y)

    hm.HMatrix(hm.CustomKernel(recording), points(800), threads=1)
    assert seen == {threading.get_ident()}


def test_the_matrix_keeps_f_alive_and_then_lets_it_go():
    class Model:
        def block(self, x, y):
            return skewed(x, y)

    x, model = points(300), Model()
    kernel = hm.CustomKernel(model.block)
    model.matrix = hm.HMatrix(kernel, x, store="none")
    transposed, alive = model.matrix.T, weakref.ref(model)
    kernel.f = zero
    del model
    gc.collect()
    np.testing.assert_allclose(transposed @ x, skewed(x, x).T @ x, 1e-6)
    del transposed
    gc.collect()
    assert alive() is None


EXITING = """
import threading, time
import hmglib_py as hm, numpy as np
x = np.linspace(0, 1, 2000)
started = threading.Event()
def f(x, y):
    started.set()
    time.sleep(0.001)
    return x * y.T
kept = hm.HMatrix(hm.CustomKernel(f), x[:200], threads=2)
started.clear()
def work():
    while True:
        hm.direct(hm.CustomKernel(f), x, x, threads=3)
threading.Thread(target=work, daemon=True).start()
started.wait()
"""


def test_the_interpreter_can_exit_during_a_callback():
    done = subprocess.run([sys.executable, "-c", EXITING], capture_output=True, timeout=120)
    assert (done.returncode, done.stderr) == (0, b"")


def test_kernels_compare_and_copy():
    kernel = hm.CustomKernel(skewed)
    assert kernel == hm.CustomKernel(skewed) == copy.deepcopy(kernel)
    assert kernel != hm.CustomKernel(gibbs)
    assert kernel != hm.Gaussian()
    assert kernel.set_params(symmetric=True).get_params() == {"f": skewed, "symmetric": True}
    with pytest.raises(TypeError, match="symmetric must be True or False"):
        hm.CustomKernel(skewed, "no")


def test_numba_callback(format):
    numba = pytest.importorskip("numba")

    @numba.cfunc("void(CPointer(f8), i8, CPointer(f8), i8, i8, CPointer(f8))", error_model="numpy")
    def compiled(x, m, y, n, d, out):
        for i in range(m):
            for j in range(n):
                r2 = 0.0
                for a in range(d):
                    r2 += (x[i * d + a] - y[j * d + a]) ** 2
                first, last = x[i * d], y[j * d + d - 1]
                out[i * n + j] = (1 + first) * np.exp(-np.sqrt(r2) * (1 + last)) + first * last

    x, y = points(1100, 3), points(900, 3, seed=1)
    kernel = copy.deepcopy(hm.CustomKernel(compiled))
    del compiled
    assert worst_error(hm.HMatrix(kernel, x, y, format=format), skewed(x, y)) <= 1e-6
    with pytest.raises(TypeError, match=r"declared as void f\(int64 \*rows"):
        hm.HMatrix.from_entries(kernel.f, x)


def test_a_ctypes_callback_of_indices_must_write_every_entry():
    count, table, skipped = ctypes.c_int64, points(300, 300), []
    indices, doubles = ctypes.POINTER(count), ctypes.POINTER(ctypes.c_double)

    @ctypes.CFUNCTYPE(None, indices, count, indices, count, doubles)
    def compiled(rows, m, cols, n, out):
        for i in range(m):
            if rows[i] not in skipped:
                np.ctypeslib.as_array(out, (m, n))[i] = table[rows[i], cols[:n]]

    x = np.zeros(300)
    assert worst_error(hm.HMatrix.from_entries(compiled, x, format="h"), table) <= 1e-6
    skipped.append(7)
    with pytest.raises(ValueError, match="NaN or infinity for row 7,"):
        hm.HMatrix.from_entries(compiled, x)
