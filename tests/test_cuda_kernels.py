"""The hand-written CUDA kernels of formats "h" and "h2", against dense matrices from NumPy."""

import pickle
from concurrent.futures import ThreadPoolExecutor

import hmglib_py as hm
import numpy as np
import ptxsim
import pytest
from numpy.testing import assert_array_equal
from reference import dense, relative_error


@pytest.fixture(autouse=True)
def _needs_cuda():
    if "cuda" not in hm.backends():
        pytest.skip('the back end "cuda" is not usable here: it needs a GPU or ptxsim')


RNG = np.random.default_rng(0)
MATERN = hm.Matern(1.5, 0.2)
X, Y, V = RNG.random((500, 2)), RNG.normal(0.5, 0.3, (330, 2)), RNG.normal(size=(1200, 11))
# Tight clumps, a long way from the origin: float32 cannot hold these coordinates as they stand.
CLUMPS = 1e6 + RNG.random((4, 3)).repeat(100, 0) + 1e-4 * RNG.normal(size=(400, 3))


def on_cuda(kernel, x, y=None, **options):
    return hm.HMatrix(kernel, x, y, backend="cuda", **options)


def products(matrix):
    rows, cols = matrix.shape
    return np.r_[matrix @ V[:cols, 0], (matrix.T @ V[:rows, :2]).ravel()]


@pytest.mark.parametrize(
    ("kernel", "x", "y", "options"),
    [
        (hm.InverseDistance(), CLUMPS, None, {"leaf_size": 40}),
        (hm.Gaussian(3e-4), CLUMPS, CLUMPS[::3] + 1e-4, {"leaf_size": 40}),
        (hm.ThinPlateSpline(), X[:, :1], Y[:, :1], {"tol": 1e-4, "leaf_size": 7}),
        # Pieces of 64 rows and 256 columns, and more than three axes.
        (hm.Matern(0.8, [1, 2, 1, 3, 1]), RNG.random((70, 5)), RNG.random((290, 5)), {}),
        (MATERN, X[:300], None, {"tol": 1e-11, "leaf_size": 30}),
        (MATERN + 0.5 * hm.Gaussian([1, 0.1]), X[:150], Y[:120], {"tol": 1e-4, "leaf_size": 20}),
    ],
    ids=["singular", "narrow", "line", "wide", "float64", "composed"],
)
def test_products_keep_the_tolerance(format, kernel, x, y, options):
    matrix, exact = on_cuda(kernel, x, y, format=format, **options), dense(kernel, x, y)
    assert matrix.stats["attempts"] == 1
    for got, want in [(matrix, exact), (matrix.T, exact.T)]:
        v = V[: want.shape[1], :3]
        assert relative_error(got @ v, want @ v) < options.get("tol", 1e-6)


@pytest.mark.parametrize("y", [None, Y[:170]], ids=["square", "rectangular"])
def test_the_bits_depend_on_no_store_file_thread_or_other_vector(format, y):
    def build(**options):
        return on_cuda(MATERN, X[:260], y, format=format, tol=1e-4, leaf_size=24, **options)

    stored, lean = build(store="all"), build(store="none")
    part = build(max_memory=(stored.nbytes + lean.nbytes) // 2)
    assert part.stats["store"] == "auto"
    want = products(stored)
    with ThreadPoolExecutor(3) as pool:
        for got in pool.map(products, [stored, stored, lean, part]):
            assert_array_equal(got, want)
    assert_array_equal(products(pickle.loads(pickle.dumps(stored))), want)
    v = V[: stored.shape[1]]
    assert_array_equal((stored @ v)[:, [0, 10]], np.c_[stored @ v[:, 0], stored @ v[:, 10]])


def test_float32_halves_the_memory_and_passes_to_the_cpu_and_back(format, tmp_path):
    options = {"format": format, "store": "all", "leaf_size": 64}
    single, paper = on_cuda(MATERN, X, **options), on_cuda(MATERN, X, bs_dense=10**6, **options)
    assert single.nbytes < 0.6 * paper.nbytes
    assert single.stats["mean_rank"] == pytest.approx(paper.stats["mean_rank"], rel=0.02)
    for matrix, reader in [(single, "cpu"), (hm.HMatrix(MATERN, X, **options), "cuda")]:
        matrix.save(tmp_path / "matrix.hm")
        loaded = hm.load(tmp_path / "matrix.hm", backend=reader)
        assert relative_error(products(loaded), products(matrix)) < 5e-7


def test_a_square_matrix_is_symmetric_in_float32_too(format):
    matrix = on_cuda(MATERN, X[:300], format=format, tol=1e-3, leaf_size=100)
    forms = V[:300, :2].T @ (matrix @ V[:300, :2])
    assert forms[0, 1] == pytest.approx(forms[1, 0], rel=1e-12)


def test_max_memory_bounds_the_device_and_not_the_setup_on_the_host():
    options = {"format": "h2", "store": "none", "leaf_size": 3}
    least = on_cuda(MATERN, X[:120, :1], Y[:, :1], **options).nbytes
    assert on_cuda(MATERN, X[:120, :1], Y[:, :1], max_memory=least, **options).nbytes == least


def test_a_large_block_outgrows_its_first_room():
    x, y = RNG.random((1000, 3)), RNG.random((120, 3)) + np.array([2, 0, 0])
    matrix = on_cuda(hm.InverseDistance(), x, y, format="h", tol=1e-8)
    assert matrix.stats["far_blocks"] == 1
    assert matrix.stats["max_rank"] > 32
    assert (
        relative_error(matrix @ V[:120, 0], dense(hm.InverseDistance(), x, y) @ V[:120, 0]) < 1e-8
    )


@ptxsim.needed
@pytest.mark.parametrize("store", ["none", "all"])
def test_a_product_takes_few_launches_whatever_the_depth(store):
    matrix = on_cuda(MATERN, X, format="h2", store=store, leaf_size=8)
    assert matrix.stats["depth"] > 7
    with ptxsim.counting() as counts:
        matrix @ V[:500, 0]
    assert counts.launches <= 8
    assert counts.allocations + counts.fills <= 6


@ptxsim.needed
@pytest.mark.parametrize("options", [{}, {"rank": 4}], ids=["tiled", "paper"])
def test_recomputed_factors_take_smaller_batches_when_memory_runs_out(options):
    matrix = on_cuda(MATERN, X[:200], format="h", store="none", leaf_size=16, **options)
    want = matrix @ V[:200, 0]
    # The first three allocations are the vectors', and the pool tries each one twice.
    with ptxsim.counting() as counts, ptxsim.failing_allocations(5, 4):
        assert_array_equal(matrix @ V[:200, 0], want)
    assert counts.refused_allocations == 4
