import copy
import dataclasses
import errno
import multiprocessing
import operator
import os
import pickle
import resource
import signal

import hmglib_py as hm
import numpy as np
import pytest
from reference import distances, worst_error

X, Y = np.random.default_rng(0).random((2, 900, 2))
Y = Y[:700] * 1.5
MATERN = hm.Matern(nu=0.8, length_scale=[0.3, 0.5], variance=2)


def skewed(x, y, rate=1.0):
    return (1 + x[:, :1]) * np.exp(-rate * distances(x, y))


def skewed_entries(rows, cols):
    return skewed(X[rows], X[cols])


def assert_same(got, want):
    assert (got.shape, got.dtype) == (want.shape, want.dtype)
    for a, b in [(got, want), (got.T, want.T)]:
        v = np.random.default_rng(1).normal(size=(b.shape[1], 2)).astype(b.dtype)
        np.testing.assert_array_equal(a @ v, b @ v, strict=True)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "matrix.hm"


@pytest.mark.parametrize("y", [None, Y], ids=["square", "rectangular"])
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"tol": 1e-11, "store": "all"},
        {"store": "none"},
        {"store": "factors", "split": "median", "eta": 1},
        {"rank": 6},
    ],
    ids=str,
)
def test_round_trip(path, format, y, options):
    matrix = hm.HMatrix(MATERN, X, y, format=format, leaf_size=32, **options)
    matrix.save(path)
    for loaded in hm.load(path), pickle.loads(pickle.dumps(matrix)):
        assert_same(loaded, matrix)
        assert {**loaded.stats, "nbytes": 0} == {**matrix.stats, "nbytes": 0}
        assert loaded.estimate_error() == matrix.estimate_error()
    saved = path.read_bytes()
    hm.load(path).save(path)
    assert path.read_bytes() == saved


@pytest.mark.parametrize(
    "kernel",
    [
        hm.Gaussian(0.01),
        hm.Gaussian(5),
        hm.Matern(np.inf),
        hm.RationalQuadratic(0.3, alpha=0.7),
        hm.InverseMultiquadric(0.2),
        hm.Multiquadric(),
        hm.ThinPlateSpline(),
        hm.Linear(),
        hm.Cubic(),
        hm.InverseDistance(),
        hm.LogDistance(),
        hm.Yukawa(),
    ],
    ids=repr,
)
def test_every_kernel(format, kernel):
    matrix = hm.HMatrix(kernel, X, format=format, leaf_size=32)
    assert_same(pickle.loads(pickle.dumps(matrix)), matrix)


@pytest.mark.parametrize(
    ("x", "y"),
    [
        (X[:0], None),
        (X[:0], Y),
        (X, Y[:0]),
        (X[:1], None),
        (X[:1], Y),
        (X, Y + 1e3),
        (np.zeros((500, 3)), None),
        (2.0 ** -np.arange(300), None),
    ],
)
def test_degenerate_points(path, format, x, y):
    matrix = hm.HMatrix(hm.Matern(), x, y, format=format, leaf_size=8)
    matrix.save(path)
    assert_same(hm.load(path), matrix)


def test_a_loaded_matrix_solves(path):
    matrix = hm.HMatrix(MATERN, X, tol=1e-10)
    matrix.save(path)
    got, want = (hm.solve(K, X[:, 0], shift=0.1) for K in (hm.load(path), matrix))
    assert got.converged
    np.testing.assert_array_equal(got.x, want.x)


def test_the_transpose_and_float32_survive(path):
    matrix = hm.HMatrix(MATERN, X.astype(np.float32), Y.astype(np.float32), tol=1e-4).T
    assert (matrix.shape, matrix.dtype) == ((700, 900), np.float32)
    matrix.save(path)
    for loaded in hm.load(path), pickle.loads(pickle.dumps(matrix)), copy.deepcopy(matrix):
        assert_same(loaded, matrix)
        assert vars(loaded).keys() == vars(matrix).keys()


@pytest.mark.parametrize("y", [None, Y], ids=["square", "rectangular"])
def test_files_pass_between_back_ends(path, backend, y):
    for writer, reader in [("cpu", backend), (backend, "cpu")]:
        matrix = hm.HMatrix(MATERN, X, y, format="h", store="factors", tol=1e-8, backend=writer)
        matrix.save(path)
        loaded = hm.load(path, backend=reader)
        assert loaded.stats["backend"] == reader
        v = np.ones(matrix.shape[1])
        np.testing.assert_allclose(loaded @ v, matrix @ v, 1e-12)
        assert pickle.loads(pickle.dumps(matrix)).stats["backend"] == writer


def test_a_back_end_loads_nested_bases_or_says_that_it_cannot(path, backend):
    matrix = hm.HMatrix(MATERN, X, format="h2", tol=1e-8)
    matrix.save(path)
    try:
        hm.HMatrix(MATERN, X, format="h2", backend=backend)
    except (RuntimeError, ValueError):
        with pytest.raises((RuntimeError, ValueError), match="h2"):
            hm.load(path, backend=backend)
    else:
        np.testing.assert_allclose(hm.load(path, backend=backend) @ X, matrix @ X, 1e-12)


def test_overrides(path, format):
    matrix = hm.HMatrix(MATERN, X, format=format, store="all", leaf_size=32, tol=1e-8)
    matrix.save(path)
    lean = hm.load(path, store="none", threads=1)
    assert lean.stats["store"] == "none"
    assert lean.nbytes < matrix.nbytes / 2
    assert_same(lean, matrix)
    limit = int(lean.nbytes * 1.5)
    limited = hm.load(path, store="auto", max_memory=limit)
    assert limited.nbytes <= limit
    assert_same(limited, matrix)
    with pytest.raises(MemoryError, match="max_memory"):
        hm.load(path, max_memory=limit)
    with pytest.raises(ValueError, match="store must be one of"):
        hm.load(path, store="some")
    with pytest.raises(ValueError, match="built-in kernel"):
        hm.load(path, kernel=MATERN)


@pytest.mark.parametrize("store", ["all", "none"])
def test_a_custom_kernel_is_given_again_and_checked(path, format, store):
    matrix = hm.HMatrix(hm.CustomKernel(skewed), X[:400], format=format, store=store)
    matrix.save(path)
    assert_same(hm.load(path, kernel=hm.CustomKernel(skewed)), matrix)
    assert_same(pickle.loads(pickle.dumps(matrix)), matrix)
    for missing in None, MATERN:
        with pytest.raises(ValueError, match="pass the same kernel to load"):
            hm.load(path, kernel=missing)
    for other in lambda x, y: skewed(x, y, 1.001), lambda x, y: skewed(y, x).T:
        with pytest.raises(ValueError, match="not the one that the matrix was saved with"):
            hm.load(path, kernel=other)


def test_a_matrix_from_entries(path):
    matrix = hm.HMatrix.from_entries(skewed_entries, X).T
    matrix.save(path)
    loaded = hm.load(path, kernel=skewed_entries)
    assert_same(loaded, matrix)
    assert_same(pickle.loads(pickle.dumps(loaded)), matrix)


@dataclasses.dataclass
class Model:
    rate: float = 1.0

    def __post_init__(self):
        self.matrix = hm.HMatrix(hm.CustomKernel(self.block), X, store="none")

    def block(self, x, y):
        return skewed(x, y, self.rate)


def test_pickle_of_an_object_whose_method_is_its_matrix_kernel():
    model = pickle.loads(pickle.dumps(pickle.loads(pickle.dumps(Model(3.0)))))
    assert worst_error(model.matrix.T.T, skewed(X, X, 3.0)) <= 1e-6
    assert model.matrix.nbytes > 0
    assert type(model.matrix) is hm.HMatrix


def test_an_unpicklable_function_is_named():
    matrix = hm.HMatrix(hm.CustomKernel(lambda x, y: x @ y.T), X[:50])
    with pytest.raises((pickle.PicklingError, AttributeError), match="lambda"):
        pickle.dumps(matrix)


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
@pytest.mark.parametrize("method", ["fork", "spawn"])
def test_multiprocessing(method):
    matrices = [hm.HMatrix(MATERN, X), hm.HMatrix.from_entries(skewed_entries, X)]
    with multiprocessing.get_context(method).Pool(1) as pool:
        products = pool.starmap_async(operator.matmul, [(K, X) for K in matrices]).get(120)
    np.testing.assert_array_equal(products, [matrix @ X for matrix in matrices])


def test_a_failed_write_leaves_the_old_file_and_no_other(path):
    hm.HMatrix(MATERN, X[:10]).save(path)
    old, large = path.read_bytes(), hm.HMatrix(MATERN, X)
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    assert signal.getsignal(signal.SIGXFSZ) == signal.SIG_IGN
    resource.setrlimit(resource.RLIMIT_FSIZE, (4096, limits[1]))
    try:
        with pytest.raises(OSError, match=path.name) as caught:
            large.save(path)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert caught.value.errno == errno.EFBIG
    assert path.read_bytes() == old
    assert list(path.parent.iterdir()) == [path]


def test_saving_keeps_links_and_permissions(path, monkeypatch):
    monkeypatch.chdir(path.parent)
    path.write_bytes(b"old")
    path.chmod(0o660)
    link = os.fsdecode(b"link \xff")
    os.symlink(path.name, link)
    hm.HMatrix(MATERN, X[:10]).save(link)
    assert os.path.islink(link)
    assert path.stat().st_mode & 0o777 == 0o660
    assert hm.load(path).shape == hm.load(link).shape == (10, 10)


def test_bad_paths(tmp_path):
    os.mkfifo(tmp_path / "pipe")
    for call in hm.load, hm.HMatrix(MATERN, X[:10]).save:
        with pytest.raises(FileNotFoundError, match="missing"):
            call(tmp_path / "missing" / "matrix.hm")
        with pytest.raises(IsADirectoryError):
            call(tmp_path)
        with pytest.raises(ValueError, match="not a regular file"):
            call(tmp_path / "pipe")
        with pytest.raises(ValueError, match="null byte"):
            call(tmp_path / "a\0b")
        with pytest.raises(TypeError, match="PathLike"):
            call(3)
    assert os.listdir(tmp_path) == ["pipe"]
