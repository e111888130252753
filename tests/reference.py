"""Kernel matrices in plain NumPy, and the errors that the tolerance bounds."""

import numpy as np
import scipy.linalg
from scipy.special import gammaln, kve


def as_points(x):
    x = np.asarray(x, dtype=float)
    return x[:, None] if x.ndim == 1 else x


def distances(x, y, length_scale=1.0):
    """Differences come first, so that close points far from the origin keep their distance."""
    x, y = as_points(x), as_points(y)
    scales = np.broadcast_to(length_scale, x.shape[1])
    squares = np.zeros((len(x), len(y)))
    for axis, scale in enumerate(scales):
        squares += (np.subtract.outer(x[:, axis], y[:, axis]) / scale) ** 2
    return np.sqrt(squares)


def matern(r, nu):
    if nu == np.inf:
        return np.exp(-r * r / 2)
    s = np.sqrt(2 * nu) * r
    if nu in (0.5, 1.5, 2.5):
        return (1 + (nu > 1) * s + (nu > 2) * s * s / 3) * np.exp(-s)
    safe = np.clip(s, 1e-300, 1e4)
    logarithm = (1 - nu) * np.log(2) - gammaln(nu) + nu * np.log(safe) - safe
    with np.errstate(invalid="ignore", over="ignore"):
        return np.where(s > 0, np.exp(logarithm) * kve(nu, safe), 1.0)


def _zero_at_zero(function):
    return lambda r, kernel: np.where(r > 0, function(np.where(r > 0, r, 1.0)), 0.0)


FORMULAS = {
    "Gaussian": lambda r, kernel: np.exp(-r * r / 2),
    "Matern": lambda r, kernel: matern(r, kernel.nu),
    "RationalQuadratic": lambda r, k: np.exp(-k.alpha * np.log1p(r * r / (2 * k.alpha))),
    "InverseMultiquadric": lambda r, kernel: 1 / np.sqrt(1 + r * r),
    "Multiquadric": lambda r, kernel: np.sqrt(1 + r * r),
    "ThinPlateSpline": _zero_at_zero(lambda r: r * r * np.log(r)),
    "Linear": lambda r, kernel: r,
    "Cubic": lambda r, kernel: r**3,
    "InverseDistance": _zero_at_zero(lambda r: 1 / r),
    "LogDistance": _zero_at_zero(np.log),
    "Yukawa": _zero_at_zero(lambda r: np.exp(-r) / r),
}


def wendland(r, k):
    polynomial = [(1,), (1, 4), (1, 6, 35 / 3), (1, 8, 25, 32)][k]
    return np.maximum(1 - r, 0) ** (2 * k + 2) * np.polyval(polynomial[::-1], np.minimum(r, 1))


MODELS = {
    "Spherical": lambda r, kernel: np.maximum(1 - r, 0) ** 2 * (2 + r) / 2,
    "Wendland": lambda r, kernel: wendland(r, kernel.k),
    "Periodic": lambda r, kernel: np.exp(-2 * (np.sin(np.pi * r) / kernel.length_scale) ** 2),
}


def offsets(x, y, scales, rotation):
    """(x - y) R / scales, with the axis first."""
    steps = as_points(x)[:, None] - as_points(y)
    if rotation is not None and np.ndim(rotation) == 0:
        rotation = [[np.cos(rotation), -np.sin(rotation)], [np.sin(rotation), np.cos(rotation)]]
    return np.moveaxis((steps if rotation is None else steps @ rotation) / scales, 2, 0)


def dense(kernel, x, y=None):
    y, name = x if y is None else y, type(kernel).__name__
    if name in ("Sum", "Product"):
        combine = np.add if name == "Sum" else np.multiply
        return combine(dense(kernel.k1, x, y), dense(kernel.k2, x, y))
    if name == "Power":
        return dense(kernel.kernel, x, y) ** kernel.exponent
    if name == "Constant":
        return np.full((len(x), len(y)), kernel.value + 0.0)
    if name == "CustomKernel":
        return kernel.f(as_points(x), as_points(y))
    if name == "Helmholtz":
        wave = _zero_at_zero(lambda r: np.exp(1j * kernel.wavenumber * r) / r)
        return kernel.variance * wave(distances(x, y), kernel)
    formula = (FORMULAS | MODELS)[name]
    scales = kernel.period if name == "Periodic" else kernel.length_scale
    if name == "Periodic" and not kernel.radial:
        return kernel.variance * formula(offsets(x, y, scales, kernel.rotation), kernel).prod(0)
    if kernel.rotation is None:
        return kernel.variance * formula(distances(x, y, scales), kernel)
    r = np.linalg.norm(offsets(x, y, scales, kernel.rotation), axis=0)
    return kernel.variance * formula(r, kernel)


def _slope(formula, r, kernel):
    """φ'(r), by a complex step. That of the Matérn kernel is from DLMF 10.29.4."""
    if type(kernel).__name__ != "Matern" or kernel.nu in (0.5, 1.5, 2.5, np.inf):
        step = 1e-30 * np.where(r == 0, 1, np.abs(r))
        if type(kernel).__name__ == "RationalQuadratic":  # NumPy's complex log1p loses digits
            return -r * formula(r, kernel) / (1 + r * r / (2 * kernel.alpha))
        return formula(r + 1j * step, kernel).imag / step
    nu, s = kernel.nu, np.clip(np.sqrt(2 * kernel.nu) * r, 1e-100, 1e4)
    logarithm = (1 - nu) * np.log(2) - gammaln(nu) + nu * np.log(s) - s
    with np.errstate(invalid="ignore", over="ignore"):
        return -np.sqrt(2 * nu) * np.exp(logarithm) * kve(nu - 1, s)


def dense_gradient(kernel, x, y=None):
    """The derivatives of `dense` by x, of shape (n, d, m). They are 0 where two points meet."""
    x, y, name = as_points(x), as_points(x if y is None else y), type(kernel).__name__
    if name == "Sum":
        return dense_gradient(kernel.k1, x, y) + dense_gradient(kernel.k2, x, y)
    if name == "Product":
        orders = (kernel.k1, kernel.k2), (kernel.k2, kernel.k1)
        return sum(dense_gradient(a, x, y) * dense(b, x, y)[:, None] for a, b in orders)
    if name == "Power":
        rest = dense(kernel.kernel, x, y) ** (kernel.exponent - 1)
        return kernel.exponent * rest[:, None] * dense_gradient(kernel.kernel, x, y)
    if name == "Constant":
        return np.zeros((*x.shape, len(y)))
    formula = (FORMULAS | MODELS)[name]
    scales = kernel.period if name == "Periodic" else kernel.length_scale
    u = offsets(x, y, scales, kernel.rotation)
    if name == "Periodic" and not kernel.radial:
        by_u = dense(kernel, x, y) * -2 * np.pi * np.sin(2 * np.pi * u) / kernel.length_scale**2
    else:
        r = np.linalg.norm(u, axis=0)
        r[r == 0] = 1
        by_u = kernel.variance * _slope(formula, r, kernel) * (u / r)
    # ∂u / ∂x is what a unit step does to u.
    steps = offsets(np.eye(x.shape[1]), np.zeros((1, x.shape[1])), scales, kernel.rotation)[..., 0]
    return np.einsum("kij,ka->iaj", by_u, steps)


def worst_error(matrix, exact):
    """The largest of the Frobenius error, the error on ones, and the median row's own error.

    If `exact` has three axes, they are the errors of the matrix's gradient.
    """
    columns = exact.shape[-1]
    vectors = np.c_[np.random.default_rng(1).normal(size=(columns, 15)), np.ones(columns)]
    want = exact @ vectors
    error = (matrix @ vectors if exact.ndim == 2 else matrix.gradient(vectors)) - want
    if exact.ndim == 3:
        exact, want, error = (np.linalg.norm(a, axis=1) for a in (exact, want, error))
    row_norms = np.linalg.norm(exact, axis=1)
    frobenius = max(np.linalg.norm(row_norms), 1e-150)
    row_errors = np.sqrt(np.mean(np.abs(error[:, :-1]) ** 2, axis=1))
    return np.max(
        [
            np.linalg.norm(row_errors) / frobenius,
            np.linalg.norm(error[:, -1]) / max(np.linalg.norm(want[:, -1]), frobenius),
            np.median(row_errors / np.maximum(row_norms, 1e-150)),
        ]
    )


def relative_error(got, want):
    return np.linalg.norm(np.asarray(got) - want) / np.linalg.norm(want)


class UnitVectors(np.random.Generator):
    """Its "normal" vectors are the unit vectors in turn, so draws F have the covariance F Fᵀ."""

    def __init__(self):
        super().__init__(np.random.PCG64(0))
        self.done = 0

    def standard_normal(self, shape):
        self.done += shape[0]
        return np.eye(*shape, self.done - shape[0])


def restricted_loss(covariance, y, basis):
    """Minus the log density of the columns of y, in coordinates orthogonal to a trend's basis."""
    rest = np.linalg.qr(basis, "complete")[0][:, basis.shape[1] :]
    if basis.size:
        covariance, y = rest.T @ covariance @ rest, rest.T @ y
    lower = np.linalg.cholesky(covariance)
    whitened = scipy.linalg.solve_triangular(lower, y, lower=True)
    log_determinant = 2 * np.log(lower.diagonal()).sum() * (y.size // len(y))
    return (np.sum(whitened**2) + log_determinant + y.size * np.log(2 * np.pi)) / 2
