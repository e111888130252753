import pickle

import hmglib_py as hm
import numpy as np
import pytest
from hmglib_py.estimators import _workspace
from scipy.interpolate import RBFInterpolator

KERNELS = {
    "linear": None,
    "thin_plate_spline": None,
    "cubic": 2.0,
    "quintic": None,
    "multiquadric": 30.0,
    "inverse_multiquadric": 30.0,
    "inverse_quadratic": 30.0,
    "gaussian": 30.0,
}


@pytest.fixture(params=["dense", "iterative"])
def method(request, monkeypatch):
    """Sends small problems down the path of large ones too, with no dense solve to rescue them."""
    if request.param == "iterative":
        monkeypatch.setattr(_workspace, "DENSE_POINTS", 0)
        monkeypatch.setattr(_workspace, "MOST_OPERATIONS", 0)


def cloud(n, dimension=2, seed=0):
    return np.random.default_rng(seed).random((n, dimension))


def assert_matches_scipy(y, d=None, x=None, most_iterations=60, **arguments):
    unit = (y - y.min(axis=0)) / np.ptp(y)
    d = np.sin(5 * unit[:, 0]) + unit[:, -1] ** 2 if d is None else d
    x = (y[:100] + y[-100:]) / 2 if x is None else x
    ours = hm.RBFInterpolator(y, d, **arguments)
    values, expected = ours(x), RBFInterpolator(y, d, **arguments)(x)
    assert (values.shape, values.dtype) == (expected.shape, expected.dtype)
    np.testing.assert_allclose(values, expected, atol=2e-5 * np.abs(d).max(), rtol=0)
    assert "neighbors" in arguments or ours.iterations <= most_iterations
    return ours


@pytest.mark.parametrize("smoothing", [0.0, 1e-3])
@pytest.mark.parametrize("kernel", KERNELS)
def test_kernels(kernel, smoothing, method):
    assert_matches_scipy(cloud(600), kernel=kernel, epsilon=KERNELS[kernel], smoothing=smoothing)


@pytest.mark.parametrize("dimension", [1, 3, 5])
@pytest.mark.parametrize("kernel", ["linear", "thin_plate_spline"])
def test_dimensions(kernel, dimension, method):
    assert_matches_scipy(cloud(400, dimension), kernel=kernel)


@pytest.mark.parametrize("degree", [-1, 1, 3])
def test_degrees(degree, method):
    assert_matches_scipy(cloud(500), degree=degree)


def test_a_low_degree_warns(method):
    with pytest.warns(UserWarning, match="should not be below 1"):
        assert_matches_scipy(cloud(500), degree=0)


GEOMETRIES = {
    "grid": np.indices((25, 25)).reshape(2, -1).T * 1.0,
    "survey lines": np.c_[cloud(900, 1), np.arange(900) % 3],
    "map coordinates": [6e5, 5.3e6] + 500 * cloud(600),
    "clusters": cloud(6)[np.arange(600) % 6] + 1e-2 * cloud(600, seed=1),
    "three points": cloud(3),
}


@pytest.mark.parametrize("name", GEOMETRIES)
def test_geometries(name, method):
    assert_matches_scipy(GEOMETRIES[name])


def test_complex_tensor_data_and_smoothing_per_point(method):
    y, rng = cloud(300), np.random.default_rng(1)
    d = rng.normal(size=(300, 2, 3)) + 1j * rng.normal(size=(300, 2, 3))
    ours = assert_matches_scipy(y, d, smoothing=1e-3 * rng.random(300))
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(ours))(y), ours(y))
    assert ours(y[:0]).shape == (0, 2, 3)


def test_polynomials_are_reproduced(method):
    y, x = cloud(300), 10 * cloud(20)
    plane = hm.RBFInterpolator(y, np.c_[2 + y @ [3, -1], np.zeros(300)])
    np.testing.assert_allclose(plane(x), np.c_[2 + x @ [3, -1], np.zeros(20)], atol=1e-8)


def test_repeated_points_need_smoothing(method):
    y, d = np.tile(cloud(200), (2, 1)), cloud(400, 1)
    with pytest.raises(np.linalg.LinAlgError, match=r"200 repeated points.*increase smoothing"):
        hm.RBFInterpolator(y, d)
    assert_matches_scipy(y, d, smoothing=1e-3)


def test_a_flat_kernel_warns(method):
    with pytest.warns(hm.ConvergenceWarning, match="singular.*increase smoothing"):
        hm.RBFInterpolator(cloud(300), cloud(300, 1, seed=1), kernel="gaussian", epsilon=1.0)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"y": np.arange(9.0)}, "2-dimensional"),
        ({"y": np.c_[np.arange(9.0), np.arange(9.0)]}, "Singular matrix.*line"),
        ({"d": np.ones(8)}, "length 9"),
        ({"d": np.r_[np.ones(8), np.nan]}, "d has a NaN.*row 8"),
        ({"kernel": "spline"}, "kernel must be one of"),
        ({"kernel": "gaussian"}, "epsilon must be specified"),
        ({"degree": -2}, "at least -1"),
        ({"degree": 3}, "At least 10 data points"),
        ({"smoothing": -1}, "smoothing must not be negative"),
        ({"smoothing": [1, 2]}, "smoothing must be a number or"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises(ValueError, match=message):
        hm.RBFInterpolator(**{"y": cloud(9), "d": np.ones(9), **arguments})


def transect(dimension, axes, origin=5e6):
    """Points on a line or a plane, some 1000 long, off which only rounding moves them."""
    spans = np.random.default_rng(1).uniform(500, 1500, (axes, dimension))
    return origin + cloud(60, axes) @ spans


ANGLES = np.linspace(0, 6, 60)
DEGENERATE = {
    "line": (transect(2, 1), 1),
    "plane": (transect(3, 2), 1),
    "float32": (transect(2, 1, 0).astype(np.float32), 1),
    "circle": (5e6 + 100 * np.c_[np.cos(ANGLES), np.sin(ANGLES)], 2),
}


@pytest.mark.parametrize("neighbors", [None, 20])
@pytest.mark.parametrize("name", DEGENERATE)
def test_a_polynomial_that_only_rounding_determines_warns(name, neighbors):
    y, degree = DEGENERATE[name]
    d = np.sin(y[:, 0].astype(float) / 300)
    with pytest.warns(hm.ConvergenceWarning) as seen:
        values = hm.RBFInterpolator(y, d, neighbors, degree=degree)(y)
    assert [each.filename for each in seen if "only the rounding" in str(each.message)] == [
        __file__
    ]
    np.testing.assert_allclose(values, d, atol=1e-4)


@pytest.mark.parametrize("neighbors", [None, 20])
def test_map_coordinates_that_determine_a_plane_do_not_warn(neighbors):
    strip, grid = transect(2, 1) + 0.01 * cloud(60, seed=2), 5e6 + np.argwhere(np.ones((8, 8)))
    for y in strip, grid, grid.astype(np.float32):
        fitted = hm.RBFInterpolator(y, y[:, 0] - 5e6, neighbors)
        np.testing.assert_allclose(fitted(y + np.array([3.0, 0])), y[:, 0] - 5e6 + 3, atol=1e-3)
