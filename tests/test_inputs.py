"""Input as people bring it gives the result of the clean input."""

import hmglib_py as hm
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from reference import dense, relative_error, worst_error

KERNEL = hm.Matern(1.5, 30.0)
# Small whole numbers, which every dtype holds exactly.
X, V = np.random.default_rng(0).integers(0, 120, (2, 200, 2)).astype(float)


def read_only(array):
    array = array.copy()
    array.flags.writeable = False
    return array


def misaligned(array):
    return np.frombuffer(b"\0" + array.tobytes(), offset=1).reshape(array.shape)


def record_field(array):
    records = np.zeros(array.shape, [("value", "f8"), ("flag", "i4")])
    records["value"] = array
    return records["value"]


def table(array, dtype=None):
    pandas = pytest.importorskip("pandas")
    kind = pandas.DataFrame if array.ndim == 2 else pandas.Series
    return kind(array, index=np.arange(len(array))[::-1], dtype=dtype)


FORMS = {
    "list": np.ndarray.tolist,
    "tuple of arrays": tuple,
    "int64": lambda a: a.astype(np.int64),
    "uint8": lambda a: a.astype(np.uint8),
    "long double": lambda a: a.astype(np.longdouble),
    "object": lambda a: a.astype(object),
    "strided": lambda a: np.repeat(a, 3, axis=0)[::3],
    "reversed": lambda a: np.flip(np.flip(a).copy()),
    "fortran": np.asfortranarray,
    "read-only": read_only,
    "big-endian": lambda a: a.astype(">f8"),
    "misaligned": misaligned,
    "record field": record_field,
    "nothing masked": np.ma.array,
    "pandas": table,
    "nullable pandas": lambda a: table(a, "Int64"),
}


@pytest.mark.parametrize("form", FORMS.values(), ids=FORMS)
def test_forms_of_points_and_vectors(backend, form):
    options = {"backend": backend, "leaf_size": 16}
    for x, v in [(X, V), (X[:, 0].copy(), V[:, 0].copy())]:
        y, w = x[:150] + 1, v[:150]
        got = hm.HMatrix(KERNEL, form(x), form(y), **options) @ form(w)
        assert type(got) is np.ndarray
        assert_array_equal(got, hm.HMatrix(KERNEL, x, y, **options) @ w, strict=True)
        got = hm.direct(KERNEL, form(x), form(v), backend=backend)
        assert_array_equal(got, hm.direct(KERNEL, x, v, backend=backend), strict=True)


def test_broadcast_and_boolean_arrays(build):
    x = np.broadcast_to(X[:, :1], (200, 3))
    matrix = build(KERNEL, x)
    want = build(KERNEL, x.copy()) @ np.ones(200)
    assert_array_equal(matrix @ np.broadcast_to(1.0, 200), want)
    assert_array_equal(matrix @ np.ones(200, bool), want)


@pytest.mark.parametrize("rows", [0, 1, 2, 40])
@pytest.mark.parametrize("cols", [None, 0, 1, 2, 40])
def test_hardly_any_points(build, backend, rows, cols):
    x, y = X[:rows], None if cols is None else X[50 : 50 + cols]
    matrix, exact = build(KERNEL, x, y, tol=1e-12), dense(KERNEL, x, y)
    assert matrix.shape == exact.shape
    for v in (V[: exact.shape[1]], V[: exact.shape[1], 0], V[: exact.shape[1], :0]):
        assert_allclose(matrix @ v, exact @ v, rtol=1e-9, strict=True)
        assert_allclose(hm.direct(KERNEL, x, v, y, backend=backend), exact @ v, strict=True)
    assert_allclose(matrix.T @ V[:rows], exact.T @ V[:rows], rtol=1e-9, strict=True)
    assert_allclose(
        matrix.matvec(V[: exact.shape[1]], out=np.full((rows, 2), np.nan)),
        exact @ V[: exact.shape[1]],
        rtol=1e-9,
    )
    assert matrix.estimate_error() <= 1e-12


def test_a_matrix_of_zeros(build):
    for problem in [(hm.InverseDistance(), np.ones((100, 2))), (hm.Gaussian(), X, X + 1e4)]:
        matrix = build(*problem)
        assert not (matrix @ V[: matrix.shape[1]]).any()
        assert matrix.estimate_error() == 0


@pytest.mark.parametrize("tol", [1e-6, 1e-10])
@pytest.mark.parametrize("kernel", [hm.Matern(1.5, 7.0), hm.InverseDistance()], ids=repr)
def test_float32_points_far_from_the_origin(build, kernel, tol):
    x = (np.random.default_rng(0).random((600, 2)) * 100 + [5e5, 4e6]).astype(np.float32)
    assert worst_error(build(kernel, x, tol=tol), dense(kernel, x)) <= tol


@pytest.mark.parametrize(
    ("points", "vector", "tol", "result"),
    [
        ("f4", "f4", 1e-6, "f4"),
        ("f2", "f2", 1e-6, "f4"),
        (">f4", ">f4", 1e-6, "f4"),
        ("f4", "f8", 1e-6, "f8"),
        ("f8", "f4", 1e-6, "f8"),
        ("f4", "f4", 1e-10, "f8"),
        ("f4", "c8", 1e-6, "c8"),
        ("f8", "c8", 1e-6, "c16"),
    ],
)
def test_the_result_is_narrow_only_if_all_input_is_and_tol_allows(
    backend, points, vector, tol, result
):
    matrix = hm.HMatrix(KERNEL, X.astype(points), tol=tol, backend=backend)
    got = matrix @ V.astype(vector)
    assert got.dtype == result
    assert relative_error(got, dense(KERNEL, X) @ V) <= tol


@pytest.mark.parametrize("v", [V @ [1, 1j], (V + 2j * X)[::-1], V.astype(">c16")], ids=np.shape)
def test_complex_vectors(build, backend, v):
    matrix = build(KERNEL, X)
    want = matrix @ v.real + 1j * (matrix @ v.imag)
    assert relative_error(matrix @ v, want) < 1e-14
    assert relative_error(hm.direct(KERNEL, X, v, backend=backend), dense(KERNEL, X) @ v) < 1e-13
    v = v.copy()
    assert relative_error(matrix.matvec(v, out=v), want) < 1e-14


@pytest.mark.parametrize("name", ["strided", "reversed", "fortran", "big-endian", "record field"])
def test_forms_of_out(build, name):
    matrix, out = build(KERNEL, X), FORMS[name](np.full((200, 2), np.nan))
    assert matrix.matvec(V, out=out) is out
    assert_array_equal(out, matrix @ V)


def test_out_leaves_its_neighbours_alone(build):
    matrix, frame = build(KERNEL, X), np.full((202, 3), -1.0, np.float32)
    matrix.matvec(V[:, 0], out=frame[1:-1, 1])
    assert_array_equal(
        frame, np.pad((matrix @ V[:, 0]).astype("f4")[:, None], 1, constant_values=-1)
    )


@pytest.mark.parametrize("columns", [1, 3, 70])
@pytest.mark.parametrize(
    "overlap",
    [np.s_[:200, :-1], np.s_[7:207, :-1], np.s_[199::-1, :-1], np.s_[:200, 1:], np.s_[:200, :0:-1]],
    ids=["same", "later rows", "reversed rows", "later columns", "reversed columns"],
)
def test_out_may_overlap_the_input(build, overlap, columns):
    matrix, memory = build(KERNEL, X), np.random.default_rng(0).random((207, columns + 1))
    v = memory[:200, :-1]
    want = matrix @ v
    assert_array_equal(matrix.matvec(v, out=memory[overlap]), want)


@pytest.mark.parametrize("store", ["none", "all"])
def test_inputs_are_neither_changed_nor_kept(build, store):
    x, y, v, scales = X.copy(), X + 0.5, V.copy(), np.array([30.0, 20.0])
    kernel = hm.Gaussian(scales)
    matrix = build(kernel, x, y, store=store)
    before, error = matrix @ v, matrix.estimate_error()
    assert_array_equal([x, y, v], [X, X + 0.5, V])
    x[:] = y[:] = scales[:] = np.nan
    kernel.variance = 7.0
    transpose = matrix.T
    del matrix
    assert_array_equal(transpose.T @ v, before)
    assert transpose.T.estimate_error() == error


def test_a_nan_in_one_vector_shows_and_spoils_no_other(build):
    matrix, v = build(KERNEL, X), V.copy()
    want = matrix @ V
    v[17, 0] = np.nan
    got = matrix @ v
    assert np.isnan(got[17, 0])
    assert_array_equal(got[:, 1], want[:, 1])
    assert_array_equal(matrix @ V, want)


def test_options_may_be_numpy_scalars(build):
    plain = build(KERNEL, X, tol=2.0**-12, leaf_size=8, threads=1)
    kernel = hm.Matern(np.float32(1.5), np.array(30))
    options = {"tol": np.float32(2**-12), "leaf_size": np.int8(8), "threads": np.array(1)}
    assert_array_equal(build(kernel, X, **options) @ V, plain @ V)


@pytest.mark.parametrize(
    "options",
    [{"leaf_size": 1}, {"leaf_size": 2**40}, {"eta": 0}, {"eta": 1e6}, {"max_memory": np.inf}],
    ids=str,
)
def test_extreme_options_keep_the_tolerance(build, options):
    assert worst_error(build(KERNEL, X, **options), dense(KERNEL, X)) <= 1e-6


def test_offsets_beyond_32_bits(backend, tmp_path):
    """The file is sparse, so only three of its pages exist."""
    memory = np.memmap(tmp_path / "sparse", np.float32, "w+", shape=(3, 2**31 + 8))
    (tmp_path / "sparse").unlink()
    x, v, out = memory[:, :2], memory[:, 2], memory[:, 3]
    x[:], v[:] = X[:3], V[:3, 0]
    hm.HMatrix(KERNEL, x, backend=backend).matvec(v, out=out)
    assert_allclose(out, dense(KERNEL, X[:3]) @ V[:3, 0], rtol=1e-6)


def test_counts_beyond_32_bits():
    n = 100_000
    x = np.random.default_rng(0).random((2, n, 2))
    matrix = hm.HMatrix(KERNEL, *x, rank=1, eta=0, leaf_size=4096, store="none")
    assert matrix.stats["near_entries"] >= n * n
