"""Format "spectral" on the back end "cuda", against NumPy and against the CPU's own passes."""

import functools
import pickle
from concurrent.futures import ThreadPoolExecutor

import hmglib_py as hm
import numpy as np
import ptxsim
import pytest
from device_stand_ins import library
from hmglib_py.estimators import _model
from numpy.testing import assert_allclose, assert_array_equal
from point_sets import normal, uniform
from reference import dense, relative_error
from test_spectral import draw

pytestmark = pytest.mark.skipif(
    "cuda" not in hm.backends(), reason='the back end "cuda" needs a GPU, or ci/simulate'
)
spectral = functools.partial(hm.HMatrix, format="spectral", backend="cuda")
KERNEL = hm.Matern(1.5, 0.2)


def check(problem, vectors=2, **options):
    """The product and its transpose keep tol, and the bound needs no help from the check."""
    matrix, exact, rng = spectral(*problem, **options), dense(*problem), np.random.default_rng(1)
    allowed = options.get("tol", 1e-6) * max(np.linalg.norm(exact), 1e-150) * vectors**0.5
    for ours, theirs in (matrix, exact), (matrix.T, exact.T):
        v = rng.normal(size=(theirs.shape[1], vectors))
        assert np.linalg.norm(ours @ v - theirs @ v) <= allowed
    assert matrix.stats["attempts"] == 1
    return matrix


@pytest.mark.parametrize("seed", range(22))
def test_random_case(seed):
    problem, options = draw(seed, most=250)
    check(problem, **options)


@pytest.mark.parametrize(
    ("kernel", "dimension", "tol"),
    [
        (hm.InverseDistance(), 3, 1e-3),
        (hm.Gaussian(0.3), 3, 1e-4),
        (hm.LogDistance(), 2, 1e-4),
        (hm.Matern(0.8, 0.2), 2, 1e-12),
        (hm.Matern(0.5, 0.1) + 2 * hm.Gaussian(0.4), 2, 1e-6),
        (hm.Linear(), 1, 1e-9),
    ],
    ids=repr,
)
def test_a_deep_tree_agrees_with_the_cpu(kernel, dimension, tol):
    rng = np.random.default_rng(dimension)
    x, v = 1e3 + normal(rng, 600, dimension), rng.normal(size=600)
    options = {"tol": tol, "leaf_size": 60 if dimension == 3 else 20}
    matrix, other = check((kernel, x), 1, **options), spectral(kernel, x, backend="cpu", **options)
    assert matrix.stats["far_blocks"] == other.stats["far_blocks"] > 0
    assert relative_error(matrix @ v, other @ v) <= tol / 2


def test_planes_too_large_for_shared_memory():
    x = uniform(np.random.default_rng(0), 200, 2)
    assert check((hm.Matern(0.5, 0.05), x), tol=1e-13, leaf_size=30).stats["far_blocks"] > 0


def test_a_stray_point_meets_its_many_neighbours_in_bands():
    x = np.r_[uniform(np.random.default_rng(0), 1500, 2), [[1.9, 1.9]]]
    matrix = check((hm.Multiquadric(0.1), x), 5, tol=1e-4, leaf_size=50)
    blocks = matrix._native.blocks()
    assert (blocks.row_end - blocks.row_begin)[blocks.rank < 0].max() > 1024


def test_pairs_that_nearly_meet_keep_their_digits():
    rng = np.random.default_rng(0)
    x = 1e3 + np.resize(uniform(rng, 100, 2), (200, 2)) + rng.normal(size=(200, 2)) * 1e-10
    for tol in 1e-5, 1e-11:
        check((hm.InverseDistance(), x), tol=tol, leaf_size=30)


def test_it_is_linear_and_gives_the_same_bits_to_each_vector_and_thread():
    rng = np.random.default_rng(0)
    x, v = normal(rng, 400, 2), rng.normal(size=(400, 6))
    matrix = spectral(KERNEL, x, tol=1e-3, leaf_size=20)
    product = matrix @ v
    assert relative_error(matrix @ (v[:, :3] @ [1, -2, 3]), product[:, :3] @ [1, -2, 3]) < 1e-13
    with ThreadPoolExecutor(3) as pool:
        assert_array_equal(list(pool.map(matrix.matvec, v.T)), product.T)


@pytest.mark.parametrize("shape", [(0, 0), (0, 5), (5, 0), (1, 1)])
def test_no_points_or_one(shape):
    matrix = spectral(KERNEL, np.ones((shape[0], 2)), np.ones((shape[1], 2)))
    assert_allclose(matrix @ np.ones(shape[1]), np.full(shape[0], float(shape[1])), rtol=1e-6)
    assert (matrix @ np.ones((shape[1], 0))).shape == (shape[0], 0)
    assert matrix.stats["format"] == "spectral"


def test_it_is_the_default_wherever_it_can_serve():
    x = uniform(np.random.default_rng(0), 60, 4)

    def chosen(x=x[:, :2], **options):
        return hm.HMatrix(KERNEL, x, backend="cuda", **options).stats["format"]

    assert chosen() == chosen(store="all") == chosen(x[:, :3]) == "spectral"
    assert chosen(x) == chosen(eta=2.0) == chosen(bs_dense=1000) == "h2"
    assert chosen(rank=4) == chosen(bs_aca=100) == chosen(batching=False) == "h"


def test_files_and_pickles_pass_between_the_back_ends(tmp_path):
    rng = np.random.default_rng(0)
    x, y, v = uniform(rng, 300, 2), normal(rng, 200, 2), rng.normal(size=200)
    matrix = spectral(KERNEL, x, y, leaf_size=20)
    assert_array_equal(pickle.loads(pickle.dumps(matrix)) @ v, matrix @ v)
    for backend in "cpu", "cuda":
        matrix.save(tmp_path / "matrix.hm")
        matrix = hm.load(tmp_path / "matrix.hm", backend=backend)
        assert (matrix.stats["format"], matrix.stats["backend"]) == ("spectral", backend)
        assert relative_error(matrix @ v, dense(KERNEL, x, y) @ v) <= 1e-6


def test_max_memory_counts_its_waves():
    build = functools.partial(
        spectral, KERNEL, uniform(np.random.default_rng(0), 200, 2), leaf_size=20
    )
    needed = build().nbytes
    assert build(max_memory=needed).nbytes == needed
    with pytest.raises(MemoryError, match="max_memory"):
        build(max_memory=needed - 1)


@ptxsim.needed
@pytest.mark.parametrize(
    "kernel",
    [hm.Matern(0.5, 0.2), hm.Matern(0.5, [0.2, 0.3], rotation=0.5)],
    ids=["plain", "rotated"],
)
def test_no_array_that_grows_with_the_points_visits_the_host(kernel):
    """So many points that an array of one byte for each would show, beside tables and samples."""
    n, rng = 2**15, np.random.default_rng(0)
    xp, moved = library("cupy"), []
    for count in n // 8, n:
        x, v = xp.make(uniform(rng, count, 2)), xp.make(rng.normal(size=count))
        with ptxsim.counting() as setup:
            matrix = hm.HMatrix(kernel, x, tol=0.1)
        moved.append(setup.uploaded_bytes + setup.downloaded_bytes)
    assert moved[1] - moved[0] < n
    with ptxsim.counting() as product:
        matrix @ v
    assert product.uploads == product.downloads == 0
    assert matrix.stats["format"] == "spectral"


@ptxsim.needed
def test_any_allocation_may_fail():
    rng = np.random.default_rng(0)
    x, v = uniform(rng, 40, 1), rng.normal(size=40)
    build = functools.partial(spectral, KERNEL, x, tol=1e-2, leaf_size=15)
    with ptxsim.counting() as whole:
        expected = build() @ v
    for after in range(whole.allocations):
        with (
            ptxsim.counting() as attempt,
            ptxsim.failing_allocations(after),
            pytest.raises(MemoryError),
        ):
            build() @ v
        assert attempt.live_allocations == 0
    assert_array_equal(build() @ v, expected)


@ptxsim.needed
@pytest.mark.parametrize(("gap", "chosen"), [(1e-3, "spectral"), (1e-13, "h2")])
def test_a_rotation_turns_the_points_on_the_device_unless_two_nearly_meet(gap, chosen):
    rng, xp = np.random.default_rng(0), library("cupy")
    x, y, v = uniform(rng, 90, 2), uniform(rng, 70, 2), rng.normal(size=70)
    y[0] = x[5] + gap
    kernel = hm.InverseDistance([0.2, 0.3], rotation=0.5)
    matrix = hm.HMatrix(kernel, xp.make(x), xp.make(y))
    assert matrix.stats["format"] == chosen
    assert_allclose(matrix @ v, dense(kernel, x, y) @ v, rtol=1e-4)


def test_an_estimator_fits_with_it(monkeypatch):
    made, compress = [], _model.Model.compress
    monkeypatch.setattr(_model.Model, "compress", lambda *a: made.append(compress(*a)) or made[-1])
    rng = np.random.default_rng(0)
    x, new = uniform(rng, 10_100, 1), uniform(rng, 40_000, 1)
    y, kernel = np.sin(6 * x[:, 0]), hm.Gaussian(0.2)
    model = hm.KernelRidge(kernel, 1.0, matrix_options={"backend": "cuda"}).fit(x, y)
    assert {(m.stats["backend"], m.stats["format"]) for m in made} == {("cuda", "spectral")}
    expected = hm.KernelRidge(kernel, 1.0).fit(x, y).predict(new)
    assert_allclose(model.predict(new), expected, atol=1e-5)
