import pickle
import warnings

import hmglib_py as hm
import numpy as np
import pytest
import scipy.sparse.linalg
from hmglib_py.interop import _placement
from hmglib_py.linalg._device_copy import DeviceCopy
from reference import dense

N = 1500
MATERN = hm.Matern(1.5, 0.2)


@pytest.fixture(scope="module")
def x():
    return np.random.default_rng(0).random((N, 2))


@pytest.fixture(scope="module")
def b():
    return np.random.default_rng(1).normal(size=N)


@pytest.fixture(scope="module")
def K(x):
    return hm.HMatrix(MATERN, x, tol=1e-11)


@pytest.fixture(scope="module")
def A(x):
    return dense(MATERN, x)


def residual(A, shift, solution, b):
    error = b - (A + np.diag(np.broadcast_to(shift, len(A)))) @ np.asarray(solution.x)
    return np.max(np.linalg.norm(error, axis=0) / np.linalg.norm(b, axis=0))


def assert_solved(A, shift, solution, b, most_iterations):
    assert solution.converged
    assert residual(A, shift, solution, b) <= 1e-6
    assert solution.residual == pytest.approx(residual(A, shift, solution, b), rel=0.5, abs=1e-10)
    assert solution.iterations <= most_iterations


def test_every_back_end(x, A, b, backend):
    matrix = hm.HMatrix(MATERN, x, tol=1e-11, backend=backend)
    assert_solved(A, 1e-2, hm.solve(matrix, b, shift=1e-2), b, 20)


@pytest.mark.parametrize(
    ("kernel", "shift", "most_iterations"),
    [
        (hm.Matern(0.5, 0.3), 0.0, 15),
        (hm.Matern(1.5, [0.1, 1.0]), 1e-5, 20),
        (hm.Matern(2.5, 0.5, variance=1e30), 1e26, 20),
        (hm.Matern(2.5, 0.5, variance=1e-30), 1e-34, 20),
        (hm.Gaussian(0.2), 1e-4, 10),
        (hm.Gaussian(0.03), 1e-4, 40),
        (hm.Gaussian(1e-4), 0.0, 3),
        (hm.Gaussian(1e3), 1e-3, 5),
        (hm.InverseMultiquadric(0.1), 1e-3, 40),
        (hm.ThinPlateSpline(), 1e-3, 60),
        (hm.Linear(), 0.0, 30),
        (hm.Linear(), -1e-2, 30),
        (hm.Matern(1.5, 0.2), -0.5, 250),
        (hm.InverseDistance(), 1e4, 30),
        (hm.LogDistance(), -6.0, 500),
    ],
)
def test_kernels(x, b, kernel, shift, most_iterations):
    solution = hm.solve(hm.HMatrix(kernel, x, tol=1e-13), b, shift=shift)
    assert_solved(dense(kernel, x), shift, solution, b, most_iterations)


@pytest.mark.parametrize("n", [1000, 16_000])
def test_iterations_do_not_grow_as_points_crowd(n):
    rng = np.random.default_rng(5)
    matrix = hm.HMatrix(hm.Matern(1.5, 1.0), rng.random((n, 2)), tol=1e-11)
    assert hm.solve(matrix, rng.normal(size=n), shift=0.1).iterations <= 15


@pytest.mark.parametrize("n", [1, 2, 3, 5, 41])
@pytest.mark.parametrize("kernel", [MATERN, hm.Gaussian(10.0), hm.ThinPlateSpline()])
def test_few_points(x, b, n, kernel):
    solution = hm.solve(hm.HMatrix(kernel, x[:n], tol=1e-12), b[:n], shift=0.01)
    assert_solved(dense(kernel, x[:n]), 0.01, solution, b[:n], 30)


def test_nothing_to_solve(K):
    assert hm.solve(hm.HMatrix(MATERN, np.empty((0, 2))), np.empty(0)).x.shape == (0,)
    assert hm.solve(K, np.empty((N, 0)), shift=1.0).x.shape == (N, 0)
    zero = hm.solve(K, np.zeros(N), shift=1.0)
    assert (zero.converged, zero.iterations, zero.residual) == (True, 0, 0)
    assert not zero.x.any()


@pytest.mark.parametrize("shift", [1e-2, -5])
def test_columns_of_any_size_each_converge(K, A, shift):
    unit = np.random.default_rng(2).normal(size=(N, 10))
    unit[:, 1] = 1
    sizes = np.array([1, 1, 1e-200, 1e200, 0, 1, 1, 1, 1, 1])
    solution = hm.solve(K, unit * sizes, shift=shift)
    assert solution.converged
    assert not solution.x[:, 4].any()
    kept = sizes > 0
    error = (A + shift * np.eye(N)) @ (solution.x[:, kept] / sizes[kept]) - unit[:, kept]
    assert (np.linalg.norm(error, axis=0) <= 1e-6 * np.linalg.norm(unit[:, kept], axis=0)).all()


def test_shift_per_point_and_complex_values(K, A, b):
    shift = 10 ** np.random.default_rng(3).uniform(-4, 1, N)
    values = b + 1j * b[::-1]
    kept = values.copy(), shift.copy()
    assert_solved(A, shift, hm.solve(K, values, shift=shift), values, 80)
    np.testing.assert_array_equal((values, shift), kept)


def test_first_guess(K, A, b):
    first = hm.solve(K, b, shift=1e-2, rtol=1e-7)
    assert hm.solve(K, b, shift=1e-2, x0=first.x).iterations == 0
    assert_solved(A, 1e-2, hm.solve(K, b, shift=1e-2, x0=1e12 * b), b, 20)


@pytest.mark.parametrize("transposed", [False, True])
def test_unsymmetric_kernel(x, b, transposed):
    def f(p, q):
        return dense(MATERN, p, q) * (1 + q[:, 0])

    matrix, exact = hm.HMatrix(hm.CustomKernel(f), x[:600], tol=1e-10), f(x[:600], x[:600])
    if transposed:
        matrix, exact = matrix.T, exact.T
    assert_solved(exact, 1.0, hm.solve(matrix, b[:600], shift=1.0), b[:600], 100)


def test_symmetric_entries_are_preconditioned(x, A, b):
    matrix = hm.HMatrix.from_entries(lambda i, j: A[np.ix_(i, j)], x, symmetric=True, tol=1e-11)
    assert_solved(A, 1e-2, hm.solve(matrix, b, shift=1e-2), b, 20)


def test_other_points_for_the_columns(x, b):
    matrix, exact = hm.HMatrix(MATERN, x, x + 0.01, tol=1e-10), dense(MATERN, x, x + 0.01)
    assert_solved(exact, 1.0, hm.solve(matrix, b, shift=1.0), b, 150)
    assert_solved(exact.T, 1.0, hm.solve(matrix.T, b, shift=1.0), b, 150)


def test_preconditioner_is_reused_and_serves_scipy(K, A, b):
    M = hm.Preconditioner(pickle.loads(pickle.dumps(K)), 1e-2)
    reused = hm.solve(K, b, shift=1e-2, preconditioner=M)
    np.testing.assert_allclose(reused.x, hm.solve(K, b, shift=1e-2).x, atol=1e-6)
    shifted = A + 1e-2 * np.eye(N)
    assert scipy.sparse.linalg.cg(shifted, b, M=M, rtol=1e-6, maxiter=20)[1] == 0
    assert hm.solve(K, b, shift=1e-2, preconditioner=np.linalg.inv(shifted)).iterations == 1
    assert hm.solve(K, b, shift=1e-2, preconditioner=False).iterations > 10 * reused.iterations


@pytest.mark.parametrize("kernel", [MATERN, hm.Gaussian(0.3), hm.Cubic()])
def test_preconditioner_is_symmetric_on_any_number_of_threads(kernel):
    points, v = np.random.default_rng(4).random((2, 10_000, 2))
    one, two = (
        hm.Preconditioner(hm.HMatrix(kernel, points, rank=1, store="none", threads=count), 1e-2) @ v
        for count in (1, 2)
    )
    np.testing.assert_array_equal(one, two)
    assert v[:, 0] @ one[:, 1] == pytest.approx(v[:, 1] @ one[:, 0], rel=1e-9)


@pytest.mark.parametrize(
    ("kernel", "shift"), [(MATERN, 1e-2), (hm.Gaussian(0.3), 1e-2), (MATERN, -50)]
)
def test_iteration_in_the_callers_library(x, b, kernel, shift, monkeypatch):
    """The path of device arrays, taken by tensors on the host."""
    torch = pytest.importorskip("torch")
    matrix, columns = hm.HMatrix(kernel, x, tol=1e-11), np.c_[b, x].astype(np.float32)
    M = hm.Preconditioner(matrix, shift)
    on_host = M @ columns
    monkeypatch.setattr(_placement, "on_device", torch.is_tensor)
    monkeypatch.setattr(hm.Preconditioner, "_apply_part", None)
    np.testing.assert_allclose(M @ torch.from_numpy(columns), on_host, atol=1e-9)
    solution = hm.solve(matrix, torch.from_numpy(columns), shift=shift)
    assert solution.x.dtype == torch.float64
    assert_solved(dense(kernel, x), shift, solution, columns, 150)


@pytest.mark.parametrize(
    ("kernel", "shift", "pooled", "low_rank"),
    [
        (MATERN, 1e-8, False, False),
        (hm.Gaussian(0.1), 1e-6, False, True),
        (hm.Matern(2.5, 1.0), 1.0, True, False),
        (hm.Gaussian(0.3), 1.0, True, True),
        (hm.ThinPlateSpline(), 1e-3, False, False),
    ],
)
def test_the_exported_factors_are_the_preconditioner(x, b, kernel, shift, pooled, low_rank):
    M = hm.Preconditioner(hm.HMatrix(kernel, x, tol=1e-2), shift * (1 + x[:, 0]))
    facts = M._native.facts()
    assert (facts.inducing_points < len(x), facts.rank > 0) == (pooled, low_rank)
    columns = np.c_[b, x]
    want = M @ columns
    got = DeviceCopy(M._native.factors(), _placement.Placement()).apply(columns)
    np.testing.assert_allclose(got, want, rtol=0, atol=1e-9 * np.abs(want).max())


@pytest.mark.parametrize(("tol", "shift"), [(1e-6, 1e-2), (1e-3, 1e-5)])
def test_loose_tol_is_named_and_its_cure_works(x, A, b, tol, shift):
    for _ in range(4):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            solution = hm.solve(hm.HMatrix(MATERN, x, tol=tol), b, shift=shift)
        assert 0.7 < solution.residual / residual(A, shift, solution, b) < 3
        assert solution.converged == (not caught)
        if not caught:
            break
        assert caught[0].category is hm.ConvergenceWarning
        assert "too loose" in str(caught[0].message)
        tol = float(str(caught[0].message).split("with tol=")[1].split(",")[0])
    assert solution.converged
    assert tol < 1e-7


def test_other_failures_are_named(x, K, b):
    with pytest.warns(hm.ConvergenceWarning, match="limit on iterations"):
        assert hm.solve(K, b, shift=1e-2, max_iterations=2).iterations == 2
    with pytest.warns(hm.ConvergenceWarning, match="fixed rank"):
        assert not hm.solve(hm.HMatrix(MATERN, x, rank=3), b, shift=1e-2).converged
    with pytest.warns(hm.ConvergenceWarning, match="3 repeated points with no shift"):
        assert not hm.solve(hm.HMatrix(MATERN, np.r_[x[3:], x[-3:]], tol=1e-12), b).converged
    with pytest.warns(hm.ConvergenceWarning, match="singular.*increase shift"):
        assert not hm.solve(hm.HMatrix(hm.Gaussian(), x, tol=1e-14), b).converged
    with pytest.warns(hm.ConvergenceWarning, match="singular"):
        assert not hm.solve(hm.HMatrix(hm.InverseDistance(), x[:1]), b[:1]).converged


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({"b": np.ones(3)}, ValueError, "b has shape"),
        ({"b": np.full(N, np.nan)}, ValueError, "b has a NaN"),
        ({"x0": np.full(N, np.inf)}, ValueError, "x0 has a NaN"),
        ({"x0": np.ones((N, 2))}, ValueError, "x0 must have the shape"),
        ({"shift": np.ones(3)}, ValueError, "shift must be"),
        ({"shift": np.nan}, ValueError, "shift has a NaN"),
        ({"shift": complex(0, np.inf)}, ValueError, "shift has a NaN or infinite"),
        ({"shift": "1"}, TypeError, "shift must hold numbers"),
        ({"rtol": 0}, ValueError, "rtol"),
        ({"max_iterations": 0}, ValueError, "max_iterations"),
        ({"preconditioner": "ilu"}, TypeError, "preconditioner"),
        ({"preconditioner": np.eye(2)}, ValueError, "preconditioner has shape"),
        ({"K": np.eye(N)}, TypeError, "HMatrix"),
        ({"K": hm.HMatrix(MATERN, [0.0], [1.0, 2.0])}, ValueError, "square"),
    ],
)
def test_bad_arguments(K, b, arguments, error, message):
    with pytest.raises(error, match=message):
        hm.solve(**{"K": K, "b": b, **arguments})
