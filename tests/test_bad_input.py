"""Bad input gets an error that names the cause."""

import hmglib_py as hm
import numpy as np
import pytest
from numpy.testing import assert_array_equal
from reference import dense, worst_error
from scipy import sparse

KERNEL = hm.Gaussian(0.3)
X = np.random.default_rng(0).random((100, 2))
V = np.ones(100)


@pytest.fixture(params=["HMatrix", "direct"])
def take_points(request, backend):
    """Both entry points, as functions of the kernel and the points."""

    def call(kernel, x, y=None):
        if request.param == "HMatrix":
            return hm.HMatrix(kernel, x, y, backend=backend)
        return hm.direct(kernel, x, V, y, backend=backend)

    return call


@pytest.mark.parametrize("value", [np.nan, np.inf, -np.inf])
@pytest.mark.parametrize("dtype", ["f4", "f8"])
def test_the_first_bad_row_is_named(take_points, value, dtype):
    bad = X.astype(dtype)
    bad[[37, 80], 1] = value
    with pytest.raises(ValueError, match=r"^x has a NaN or infinite .* row 37\b"):
        take_points(KERNEL, bad)
    with pytest.raises(ValueError, match=r"^y has a NaN or infinite .* row 37\b"):
        take_points(KERNEL, X, bad)


def test_missing_values_are_named(take_points):
    table = pytest.importorskip("pandas").DataFrame(X, dtype="Float64")
    table.iloc[5, 1] = None
    nested = X.tolist()
    nested[5][1] = None
    for x in (table, nested, np.ma.masked_equal(X, X[5, 1])):
        with pytest.raises(ValueError, match=r"row 5\b"):
            take_points(KERNEL, x)


@pytest.mark.parametrize(
    ("x", "y", "error", "message"),
    [
        (1.0, None, ValueError, "x must have one or two axes"),
        (None, None, (TypeError, ValueError), "^x must"),
        (X[None], None, ValueError, r"x must have one or two axes.*\(1, 100, 2\)"),
        (X[:, :0], None, ValueError, "x has 0 axes"),
        (X, X[:, :1], ValueError, "x has 2 axes, but y has 1"),
        ([[1, 2], [3]], None, ValueError, "x must be a rectangular array"),
        (X.astype(str), None, TypeError, "x must hold numbers"),
        (np.arange(100).astype("M8[s]"), None, TypeError, "x must hold numbers"),
        (X, X * 1j, TypeError, "y is complex"),
        (sparse.csr_array(X), None, TypeError, "x is sparse"),
        (X * 1e200, None, ValueError, "x has a coordinate beyond"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_bad_points(take_points, x, y, error, message):
    with pytest.raises(error, match=message):
        take_points(KERNEL, x, y)


@pytest.mark.parametrize("kernel", ["rbf", hm.Gaussian, np.exp, X], ids=type)
def test_what_is_no_kernel(take_points, kernel):
    with pytest.raises(TypeError, match="kernel must be a kernel"):
        take_points(kernel, X)


@pytest.mark.parametrize("value", [0, -1.0, np.nan, -np.inf, "1", None, 1j], ids=repr)
@pytest.mark.parametrize("name", ["length_scale", "variance", "nu", "alpha"])
def test_bad_kernel_parameters(name, value):
    with pytest.raises((TypeError, ValueError), match=f"^{name} must"):
        (hm.RationalQuadratic if name == "alpha" else hm.Matern)(**{name: value})


@pytest.mark.parametrize("scale", [np.inf, [], [1, 0], [[1, 2]], [1, 2, 3], 1e-320], ids=repr)
def test_bad_length_scales(take_points, scale):
    with pytest.raises(ValueError, match="length_scale"):
        take_points(hm.Gaussian(scale), X)


def test_a_parameter_assigned_later_is_checked_too(take_points):
    kernel = hm.Gaussian()
    kernel.length_scale = -1
    with pytest.raises(ValueError, match="length_scale"):
        take_points(kernel, X)


BAD_OPTIONS = {
    "tol": [0, -1e-6, 1, np.nan, np.inf, "1e-6", True],
    "rank": [0, -3, 2.5, np.nan, "8"],
    "eta": [-1, np.nan, np.inf],
    "leaf_size": [0, 1.5, [16]],
    "threads": [0, -1, 1.5],
    "max_memory": [0, -1, np.nan, "1GB"],
    "split": ["middle", 1],
    "store": ["everything", True],
    "format": ["H2", ""],
    "backend": ["gpu"],
}


@pytest.mark.parametrize(
    ("name", "value"), [(name, value) for name in BAD_OPTIONS for value in BAD_OPTIONS[name]]
)
def test_bad_options(backend, name, value):
    with pytest.raises((TypeError, ValueError), match=name.replace("backend", "back ?end")):
        hm.HMatrix(KERNEL, X, **{"backend": backend, name: value})


def test_tol_and_rank_exclude_each_other(build):
    with pytest.raises(ValueError, match="tol or rank"):
        build(KERNEL, X, tol=1e-3, rank=4)


@pytest.mark.parametrize("tol", [1e-15, 1e-300])
def test_an_unreachable_tolerance(build, tol):
    with pytest.raises(hm.ToleranceError, match="tol"):
        build(KERNEL, X, tol=tol)


def test_values_that_overflow(build):
    with pytest.raises(ValueError, match="overflow"):
        build(hm.Cubic(), X * 1e120)


@pytest.mark.parametrize(
    "v", [V[:99], np.ones((2, 100)), np.ones((100, 1, 1)), 1.0, np.broadcast_to(1.0, 2**32 + 100)]
)
def test_vectors_of_the_wrong_shape(backend, v):
    with pytest.raises(ValueError, match=r"^v .*shape"):
        hm.HMatrix(KERNEL, X, backend=backend) @ v
    with pytest.raises(ValueError, match=r"^v .*shape"):
        hm.direct(KERNEL, X, v, backend=backend)


@pytest.mark.parametrize(
    ("v", "out", "error", "message"),
    [
        (V, np.zeros(99), ValueError, "out has shape"),
        (V, np.zeros((100, 1)), ValueError, "out has shape"),
        (V, np.zeros(100, int), TypeError, "out has dtype int"),
        (V, np.zeros(100, "f4"), TypeError, "exceed the tolerance"),
        (V * 1j, np.zeros(100), TypeError, "out has dtype float64"),
        (V, [0.0] * 100, TypeError, "out must be an array"),
        (V, np.frombuffer(bytes(800)), ValueError, "out is read-only"),
        (V, np.lib.stride_tricks.as_strided(np.zeros(1), [100], [0]), ValueError, "share memory"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_bad_out_is_left_untouched(backend, v, out, error, message):
    with pytest.raises(error, match=message):
        hm.HMatrix(KERNEL, X, tol=1e-10, backend=backend).matvec(v, out=out)
    assert_array_equal(out, 0)


@pytest.mark.parametrize("n", [2**36 + 100, 2**50])
def test_too_many_points_for_memory(build, backend, n):
    x = np.broadcast_to(0.5, (n, 2))
    with pytest.raises(MemoryError, match="needs at least"):
        build(KERNEL, x)
    with pytest.raises(MemoryError, match="needs at least"):
        hm.direct(KERNEL, X, x[:, 0], x, backend=backend)


def test_too_many_entries_for_memory(build):
    """The dense blocks would take terabytes."""
    x = np.linspace(0, 1, 2**20)
    with pytest.raises(MemoryError, match="needs at least"):
        build(hm.InverseDistance(), x, rank=1, leaf_size=2**19, store="all")


def test_high_dimension_warns_and_keeps_the_tolerance(build):
    kernel, x = hm.Matern(1.5, 2.0), np.random.default_rng(0).random((1100, 30))
    with pytest.warns(hm.CompressionWarning, match="30 dimensions") as caught:
        matrix = build(kernel, x, leaf_size=None)
    assert [warning.filename for warning in caught] == [__file__]
    assert worst_error(matrix, dense(kernel, x)) <= 1e-6


def test_a_curve_in_high_dimension_compresses_without_a_warning(build):
    kernel, x = hm.Matern(1.5, 2.0), np.outer(np.linspace(0, 1, 1100), np.arange(12))
    assert worst_error(build(kernel, x), dense(kernel, x)) <= 1e-6
