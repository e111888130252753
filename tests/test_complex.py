"""Complex kernels, against NumPy, fmm3dpy and the series for a sphere."""

import ctypes
import pickle
import runpy
import sys
from pathlib import Path

import hmglib_py as hm
import numpy as np
import pytest
from device_stand_ins import library, on_host
from hmglib_py.interop import _devices, _placement
from numpy.testing import assert_allclose, assert_array_equal
from point_sets import clumps, graded, repeated, sphere, uniform
from reference import dense, distances, relative_error, worst_error
from scipy.sparse.linalg import aslinearoperator

example = runpy.run_path(str(Path(__file__).parents[1] / "examples" / "scattering.py"))
RNG = np.random.default_rng(0)
X, Y = RNG.random((300, 2)), RNG.random((200, 2))
V = RNG.normal(size=(300, 2, 2)) @ [1, 1j]
WAVE = hm.Helmholtz(12.0)


def skewed(x, y):
    return np.exp((5j - 2) * distances(x, y)) * (1 + 1j * x[:, :1])


def decay(x, y):
    return np.exp(-distances(x, y))


@pytest.mark.parametrize(
    "kernel",
    [
        *(hm.Helmholtz(k, 2.0) for k in (0, 1e-9, 7, -300, 7 + 2j, 3j)),
        WAVE / (4j * np.pi) - 1j,
        1j * hm.Gaussian(),
        hm.Matern() + (2 - 1j) * WAVE * hm.Gaussian([1, 2]) + hm.Helmholtz(3 + 1j),
        (WAVE + 1j) ** 3,
        hm.CustomKernel(skewed),
        hm.CustomKernel(decay) + hm.CustomKernel(skewed) ** 2,
        hm.CustomKernel(decay, dtype=float) * WAVE,
    ],
    ids=lambda kernel: repr(kernel).partition("<")[0],
)
def test_values_and_exact_sums(kernel):
    x, y = X[:30], X[20:60]
    exact = dense(kernel, x, y)
    assert_allclose(kernel(x, y), exact, rtol=2e-12, strict=True)
    assert relative_error(hm.direct(kernel, x, V[:40], y), exact @ V[:40]) < 1e-13


def test_a_small_imaginary_part_is_accurate_by_itself():
    kernel = hm.Helmholtz(1e-9)
    assert_allclose(kernel(X[:9]).imag, dense(kernel, X[:9]).imag, rtol=1e-14)


@pytest.mark.parametrize("kernel", [WAVE, hm.CustomKernel(skewed)], ids=["Helmholtz", "other"])
def test_the_matrix_and_its_views_keep_the_tolerance(build, backend, kernel):
    if backend != "cpu" and kernel is not WAVE:
        kernel = (1 + 2j) * WAVE + hm.Matern()  # only "cpu" calls functions
    K, exact = build(kernel, X, Y, tol=1e-5), dense(kernel, X, Y)
    assert (K.dtype, K.H.shape) == (np.complex128, (200, 300))
    assert K.stats["far_blocks"] > 0
    views = (K, exact), (K.T, exact.T), (K.H, exact.conj().T), (K.H.T, exact.conj()), (K.H.H, exact)
    for view, want in views:
        assert worst_error(view, want) <= 1e-5
    assert relative_error(V.T @ K, V.T @ exact) <= 1e-5
    assert relative_error(aslinearoperator(K).H @ V, exact.conj().T @ V) <= 1e-5


@pytest.mark.parametrize(
    ("points", "dimension", "wavelengths", "tol"),
    [
        (uniform, 3, 2, 1e-4),
        (sphere, 3, 1e-6, 1e-6),
        (repeated, 2, 12, 1e-6),
        (uniform, 2, -4 + 0.5j, 1e-11),
        # Levels without waves lie between those of sin(kr) / r.
        (graded, 2, 12, 1e-7),
        (clumps, 1, 2, 1e-9),
    ],
)
def test_format_spectral(points, dimension, wavelengths, tol):
    x = points(np.random.default_rng(1), 700, dimension)
    kernel = hm.Helmholtz(2 * np.pi * wavelengths / np.ptp(x, axis=0).max())
    K = hm.HMatrix(kernel, x, tol=tol, format="spectral", leaf_size=16)
    assert (K.stats["attempts"], K.stats["depth"] > 2) == (1, True)
    assert worst_error(K, dense(kernel, x)) <= tol


def test_the_product_agrees_with_fmm3dpy():
    fmm3dpy = pytest.importorskip("fmm3dpy")
    rng = np.random.default_rng(2)
    x, v, k = rng.random((3000, 3)), rng.normal(size=(3000, 2)) @ [1, 1j], 8 + 0.5j
    want = fmm3dpy.hfmm3d(eps=1e-7, zk=k, sources=x.T, charges=v, pg=1).pot
    K = hm.HMatrix(hm.Helmholtz(k) / (4 * np.pi), x, format="spectral", leaf_size=100)
    assert relative_error(K @ v, want) <= 1e-6


def test_scattering_from_a_sphere_converges_to_its_series(capsys):
    coarse, fine = example["main"](4.0, (300, 1200))
    assert fine < coarse / 4
    assert fine < 1e-3


@pytest.mark.parametrize("phase", [1, 1j])
def test_a_part_of_mere_rounding_errors_costs_nothing(phase):
    def noisy(x, y):
        angle = 100 * distances(x, y)
        return phase * decay(x, y) * np.exp(1j * angle) / np.exp(0.5j * angle) ** 2

    K, real = (
        hm.HMatrix(hm.CustomKernel(f), X, leaf_size=32, format="h2", tol=1e-4)
        for f in (noisy, decay)
    )
    assert worst_error(K, phase * decay(X, X)) <= 1e-4
    assert K.stats["max_rank"] <= real.stats["max_rank"] + 1


def test_a_function_that_is_complex_in_some_blocks_only():
    entries = decay(X, X).astype(complex)
    entries[7, 7] += 1j

    def block(rows, cols):
        return np.real_if_close(entries[np.ix_(rows, cols)])

    K = hm.HMatrix.from_entries(block, X, leaf_size=16)
    assert worst_error(K, entries) <= 1e-6
    with pytest.raises(TypeError, match="declared to be real"):
        hm.HMatrix.from_entries(block, X, dtype=float)
    entries[7, 7] = 1
    K = hm.HMatrix.from_entries(block, X, store="none")
    entries[7, 7] += 1j
    with pytest.raises(TypeError, match="dtype=complex"):
        K @ V


def test_the_parts_share_the_calls_of_a_function():
    sizes = []

    def counted(x, y):
        sizes.append(len(x) * len(y))
        return skewed(x, y)

    hm.CustomKernel(counted, dtype=complex)(X, Y)
    assert sum(sizes) == len(X) * len(Y)


def test_a_compiled_function(tmp_path):
    doubles, count = ctypes.POINTER(ctypes.c_double), ctypes.c_int64

    @ctypes.CFUNCTYPE(None, doubles, count, doubles, count, count, doubles)
    def compiled(x, m, y, n, d, out):
        view = np.ctypeslib.as_array
        view(out, (m, 2 * n)).view(complex)[:] = skewed(view(x, (m, d)), view(y, (n, d)))

    K = hm.HMatrix(hm.CustomKernel(compiled, dtype=complex), X, Y)
    assert worst_error(K, skewed(X, Y)) <= 1e-6
    K.save(tmp_path / "K.hm")
    assert_array_equal(hm.load(tmp_path / "K.hm", kernel=compiled).H @ V, K.H @ V)


@pytest.mark.parametrize(
    ("kernel", "format"),
    [
        (2j * WAVE, "spectral"),
        (1j * hm.Gaussian(), "h"),
        (hm.CustomKernel(skewed), "h2"),
        (hm.CustomKernel(decay) * WAVE, "h"),
    ],
)
def test_files_and_pickles(kernel, format, tmp_path):
    x, y, path = X.astype(np.float32), Y.astype(np.float32), tmp_path / "K.hm"
    K = hm.HMatrix(kernel, x, y, format=format, leaf_size=32, tol=1e-4).H
    K.save(path)
    given = kernel if "Custom" in repr(kernel) else None
    for twin in hm.load(path, kernel=given), pickle.loads(pickle.dumps(K)):
        assert (twin.dtype, twin.shape) == (np.complex64, K.shape)
        assert_array_equal(twin @ V, K @ V)
    with pytest.raises(ValueError, match="not the one" if given else "built-in"):
        hm.load(path, kernel=lambda x, y: skewed(x, y).conj())


def test_stats_and_the_estimate_count_both_parts():
    import matplotlib.figure

    K, exact = hm.HMatrix(WAVE, X, rank=3, leaf_size=16), dense(WAVE, X)
    error = relative_error(K @ np.eye(len(X)), exact)
    assert K.estimate_error() == pytest.approx(error, rel=0.3)
    real = hm.HMatrix(hm.InverseDistance(), X, rank=3, leaf_size=16)
    assert K.stats["near_entries"] == 2 * real.stats["near_entries"]
    assert K.nbytes > real.nbytes
    assert hm.HMatrix(WAVE, X, format="h2", max_memory=5e5).nbytes <= 5e5
    assert K.plot(matplotlib.figure.Figure().subplots()).collections


def test_dtypes_and_out():
    K = hm.HMatrix(WAVE, X.astype(np.float32))
    assert (K @ V.real.astype(np.float32)).dtype == K.dtype == np.complex64
    want, v = K @ V, V.copy()
    assert K.matvec(v, out=v) is v
    assert_array_equal(v, want, strict=True)
    with pytest.raises(TypeError, match="out has dtype float64"):
        K.matvec(V.real, out=np.zeros(V.shape))


def test_torch_and_jax_arrays():
    torch, jax = pytest.importorskip("torch"), pytest.importorskip("jax")
    K, narrow = hm.HMatrix(WAVE, X), V.astype(np.complex64)
    assert_array_equal((K @ torch.tensor(V).conj()).numpy(), K @ V.conj())
    assert hm.solve(K, torch.tensor(V.real), shift=500).x.dtype == torch.complex128
    product = K @ jax.numpy.asarray(narrow)
    assert isinstance(product, jax.Array)
    assert relative_error(product, K @ narrow) < 1e-7


@pytest.mark.parametrize("name", ["torch", "cupy"])
@pytest.mark.parametrize("v", [V, V.real.astype(np.float32)], ids=["complex", "real"])
def test_arrays_on_a_device(name, v, monkeypatch):
    monkeypatch.setitem(sys.modules, name, xp := library(name))

    def times(number):
        return lambda v, out: np.copyto(on_host(out), number * on_host(v))

    terms = [(1j, times(2)), (-1 + 0j, times(3))]
    got = _devices.product(terms, (300, 300), np.dtype(np.complex64), xp.make(v), None, True, 1)
    assert_allclose(got.values, (2j - 3) * v, rtol=1e-6, strict=True)


def first_kind(k, n):
    """The single layer on a sphere, and its diagonal."""
    return hm.Helmholtz(k) / n, example["sphere"](n), (1.1 + 1j * k / n**0.5) / n**0.5


def test_the_iteration_is_complex_gmres():
    """It ends after as many steps as there are eigenvalues. A real one would need twice as many."""
    shift = np.resize([1, 2j, -1 + 1j, 3 - 1j], len(X))
    K = hm.HMatrix(hm.Gaussian(1e-9), X)
    solution = hm.solve(K, V, shift=shift, preconditioner=False)
    assert (solution.iterations, solution.converged) == (4, True)
    assert_allclose(solution.x, V / (1 + shift[:, None]))


@pytest.mark.parametrize("view", ["", "T", "H"])
def test_solving_with_a_matrix_of_entries(view):
    kernel, x, shift = first_kind(3.0, 300)
    exact = dense(kernel, x) * (2 + 1j * x[:, 0]) + 2 * shift * np.eye(300)
    K = hm.HMatrix.from_entries(lambda rows, cols: exact[np.ix_(rows, cols)], x, tol=1e-9)
    K, want = {"": (K, exact), "T": (K.T, exact.T), "H": (K.H, exact.conj().T)}[view]
    solution, plain = (hm.solve(K, V, preconditioner=M) for M in (None, False))
    assert relative_error(want @ solution.x, V) <= 1e-6
    assert solution.iterations < 0.6 * plain.iterations
    assert hm.solve(K, V, x0=solution.x).iterations == 0


def test_the_preconditioner_and_its_adjoint():
    kernel, x, shift = first_kind(3.0, 600)
    K, b = hm.HMatrix(kernel, x, tol=1e-9), np.cos(np.arange(600))
    M = hm.Preconditioner(K, shift)
    given, plain = (hm.solve(K, b, shift=shift, preconditioner=M) for M in (M, False))
    assert relative_error(dense(kernel, x) @ given.x + shift * given.x, b) <= 1e-6
    assert given.iterations < 0.6 * plain.iterations
    assert np.vdot(b, M @ given.x) == pytest.approx(np.vdot(M.rmatvec(b), given.x))
    with pytest.raises(TypeError, match="preconditioner is complex"):
        hm.solve(hm.HMatrix(hm.Gaussian(), x), b, preconditioner=M)


@pytest.mark.parametrize("kernel", [hm.Matern(1.5, 0.2), hm.LogDistance()], ids=repr)
def test_a_real_matrix_with_a_complex_shift(kernel):
    x = np.r_[X[:-1], X[:1]]
    solution = hm.solve(hm.HMatrix(kernel, x, tol=1e-10), V, shift=0.01 + 0.1j)
    assert relative_error(dense(kernel, x) @ solution.x + (0.01 + 0.1j) * solution.x, V) <= 1e-6


@pytest.mark.parametrize("kernel", [WAVE, hm.Matern(1.5, 0.2)], ids=repr)
def test_iteration_in_the_callers_library(kernel, monkeypatch):
    """The path of device arrays, taken by tensors on the host."""
    torch = pytest.importorskip("torch")
    monkeypatch.setattr(_placement, "on_device", torch.is_tensor)
    monkeypatch.setattr(hm.Preconditioner, "_apply_part", None)
    x = hm.solve(hm.HMatrix(kernel, X, tol=1e-10), torch.tensor(V), shift=99 + 12j).x.numpy()
    assert relative_error(dense(kernel, X) @ x + (99 + 12j) * x, V) <= 1e-6


def test_the_residual_is_that_of_the_exact_matrix():
    K = hm.HMatrix(WAVE, X, rank=4, leaf_size=16)
    with pytest.warns(hm.ConvergenceWarning, match="fixed rank"):
        solution = hm.solve(K, V[:, 0], shift=300j)
    residual = relative_error(dense(WAVE, X) @ solution.x + 300j * solution.x, V[:, 0])
    assert solution.residual == pytest.approx(residual, rel=0.05)


@pytest.mark.parametrize(
    "kernel",
    [WAVE, hm.Gaussian() * 1j, hm.CustomKernel(skewed, True)],
    ids=["wave", "1j", "custom"],
)
def test_what_needs_a_real_kernel_says_so(kernel):
    K = hm.HMatrix(kernel, X[:20])
    for call in (
        lambda: hm.logdet(K, 1.0),
        lambda: hm.sample(K, 1, 1.0),
        lambda: hm.KernelRidge(kernel).fit(X, X[:, 0]),
        lambda: hm.GaussianProcess(kernel).fit(X, X[:, 0]),
    ):
        with pytest.raises(TypeError, match=r"is complex, but .* need a real one"):
            call()


@pytest.mark.parametrize(
    ("make", "error", "message"),
    [
        (lambda: hm.Helmholtz(1 - 1j), ValueError, "grows with r"),
        (lambda: hm.Helmholtz(np.nan), ValueError, "wavenumber must be finite"),
        (lambda: hm.Helmholtz("1"), TypeError, "wavenumber must be a number"),
        (lambda: 0j * WAVE, ValueError, "not 0"),
        (lambda: hm.CustomKernel(skewed, dtype=int), TypeError, "dtype must be"),
        (lambda: hm.CustomKernel(lambda x, y: [[complex(1, np.inf)]])([0]), ValueError, "NaN"),
    ],
)
def test_bad_input(make, error, message):
    with pytest.raises(error, match=message):
        make()


@pytest.mark.parametrize(
    ("case", "wavelengths", "warns"),
    [("cube", 40, True), ("cube", 1, False), ("line", 40, False), ("two clumps", 40, False)],
)
def test_short_waves_are_announced_before_the_setup(case, wavelengths, warns, monkeypatch):
    def setup(*arguments):
        raise InterruptedError

    monkeypatch.setattr(hm._cpu, "Matrix", setup)
    x = np.random.default_rng(0).random((30_000, 3))
    x = {"cube": x, "line": x[:, [0, 0, 0]], "two clumps": x / 50 + (x[:, :1] > 0.5)}[case]
    # Warnings are errors in these tests.
    with pytest.raises(hm.CompressionWarning if warns else InterruptedError):
        hm.HMatrix(hm.Helmholtz(2 * np.pi * wavelengths), x)


def test_a_function_that_does_not_compress_is_reported(monkeypatch):
    monkeypatch.setattr(hm.matrix._cost, "_FEW_COMPLEX_POINTS", len(X))
    kernel = hm.CustomKernel(lambda x, y: np.exp(900j * distances(x, y)))
    with pytest.warns(hm.CompressionWarning, match="oscillates"):
        K = hm.HMatrix(kernel, X, leaf_size=16)
    assert worst_error(K, dense(kernel, X)) <= 1e-6
