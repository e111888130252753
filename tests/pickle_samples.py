"""One of everything that can be pickled, and what each answers.

`write` made the folders in data/pickles. Those in "unversioned" are from release 0.1.0, but for the
group "labelled", which is from the last commit before pickles had a version. They name the
functions and classes of this module, so these must stay.
"""

import gzip
import inspect
import io
import pickle
from dataclasses import dataclass
from pathlib import Path

import hmglib_py as hm
import numpy as np


def spiral(count, turn=0.0):
    """Even points in the unit square, which no random generator's version can change."""
    return np.round((np.arange(1, count + 1)[:, None] * [0.7548777, 0.5698403] + turn) % 1, 3)


def wave(x):
    return np.sin(5 * x[:, 0]) * x[:, 1] + 0.02 * np.cos(1e4 * x.sum(1))


X, TARGETS = spiral(60), spiral(7, 0.3)
# More than the 2,000 points that an estimator solves densely.
MANY = spiral(2050)
Y = wave(X)
TWO = np.c_[Y, 40 + 3 * X[:, 0]]
COLUMNS = ["east", "north"]


def exponential(x, y, rate=1.0):
    return np.exp(-rate * np.linalg.norm(x[:, None] - y, axis=2))


def entries(rows, cols):
    return exponential(X[rows], X[cols]) * (1 + X[rows, :1])


def table(x):
    import pandas

    return pandas.DataFrame(x, columns=COLUMNS)


@dataclass(eq=False)
class OwnKernel(hm.Matern):
    remark: str = "mine"


class OwnMatrix(hm.HMatrix):
    pass


class OwnRidge(hm.KernelRidge):
    pass


class OwnProcess(hm.GaussianProcess):
    pass


class OwnSpline(hm.RBFInterpolator):
    pass


class Owner:
    """Its method is the kernel of its matrix."""

    def __init__(self):
        self.rate = 3.0
        self.matrix = hm.HMatrix.from_entries(self.block, X)

    def block(self, rows, cols):
        return exponential(X[rows], X[cols], self.rate)


def noted(sample):
    sample.note, sample._private_note = "added by a user", [1, 2]
    return sample


def kernels():
    plain = (
        "Gaussian InverseMultiquadric Multiquadric ThinPlateSpline Linear Cubic InverseDistance "
        "LogDistance Yukawa"
    )
    return {
        **{name: getattr(hm, name)(0.4, 2.0) for name in plain.split()},
        "Matern": hm.Matern(2.5, np.array([0.3, 0.6]), 1.5),
        "RationalQuadratic": hm.RationalQuadratic([0.3, 0.6], 0.7),
        "CustomKernel": hm.CustomKernel(exponential, symmetric=True),
        "subclass": noted(OwnKernel(0.5, 0.2, remark="changed")),
    }


def matrices():
    kernel, x = hm.Matern(1.5, 0.3), spiral(150)
    samples = {}
    for format in ("h", "h2"):
        options = {"format": format, "leaf_size": 16, "store": "none"}
        samples |= {
            f"{format} square": hm.HMatrix(kernel, x, **options),
            f"{format} stored": hm.HMatrix(kernel, X, format=format, leaf_size=8, threads=1),
            f"{format} rectangular": hm.HMatrix(kernel, x, X, **options),
            f"{format} transposed": hm.HMatrix(kernel, x, X, **options).T,
            f"{format} float32": hm.HMatrix(kernel, X.astype(np.float32), **options),
            f"{format} custom": hm.HMatrix(hm.CustomKernel(exponential), X, **options),
            f"{format} entries": hm.HMatrix.from_entries(entries, X, **options).T,
        }
    return samples | {
        "subclass": noted(OwnMatrix(kernel, TARGETS)),
        "kernel that holds its matrix": Owner().matrix,
    }


def ridges():
    kernel = hm.Matern(1.5, 0.3)
    custom = hm.CustomKernel(exponential, symmetric=True)
    return {
        "unfitted": hm.KernelRidge(kernel, 0.1, rtol=1e-7),
        "dense": hm.KernelRidge(kernel, 0.1).fit(X, Y),
        "compressed": hm.KernelRidge(kernel, matrix_options={"threads": 1}).fit(MANY, wave(MANY)),
        "weighted targets": hm.KernelRidge(alpha=[0.1, 1]).fit(X, TWO, np.arange(len(X))),
        "custom": hm.KernelRidge(custom, 0.1).fit(X, Y),
        "table": hm.KernelRidge(kernel, 0.1).fit(table(X), Y),
        "subclass": noted(OwnRidge(kernel).fit(X, Y)),
    }


def processes():
    kernel = hm.Matern(1.5, 0.3, 0.5)
    custom = hm.CustomKernel(exponential, symmetric=True)
    return {
        "unfitted": hm.GaussianProcess(kernel, 0.1, normalize_y=True),
        "dense": hm.GaussianProcess(kernel, np.linspace(0.01, 0.1, len(X))).fit(X, Y),
        "compressed": hm.GaussianProcess(kernel).fit(MANY, wave(MANY)),
        "normalised": hm.GaussianProcess(kernel, normalize_y=True).fit(X, TWO),
        "optimised": hm.GaussianProcess(kernel, optimize=True).fit(X, Y),
        "custom": hm.GaussianProcess(custom).fit(X, Y),
        "table": hm.GaussianProcess(kernel).fit(table(X), Y),
        "subclass": noted(OwnProcess(kernel).fit(X, Y)),
    }


def trends():
    """These need version 2."""
    process = hm.GaussianProcess(hm.Matern(1.5, 0.3, 0.5), trend=1, normalize_y=True)
    return {"unfitted": hm.GaussianProcess(trend=0), "fitted": process.fit(X, TWO)}


def ripples(rows, cols):
    return entries(rows, cols) * np.exp(3j * X[cols, 1])


def waves():
    """These need version 3."""
    kernel = (1 - 2j) * hm.Helmholtz(4 + 1j)
    return {
        "kernel": kernel,
        "declared": hm.CustomKernel(exponential, dtype=complex),
        "adjoint": hm.HMatrix(kernel, X[:40], TARGETS, format="spectral", tol=1e-9).H,
        "entries": hm.HMatrix.from_entries(ripples, X[:40], format="h", leaf_size=8, tol=1e-9),
    }


def regressors():
    """They hold kernels of scikit-learn's, which pickles those itself."""
    from sklearn.gaussian_process import kernels as sk

    kernel = 0.5 * sk.Matern([0.3, 0.6]) + sk.WhiteKernel(0.01)
    fixed = hm.GaussianProcessRegressor(kernel, alpha=np.linspace(0, 0.1, len(X)), optimizer=None)
    many = hm.GaussianProcessRegressor(kernel, optimizer=None)
    return {
        "unfitted": hm.GaussianProcessRegressor(kernel, optimizer=None, n_targets=1),
        "table": fixed.fit(table(X), Y),
        "optimised": hm.GaussianProcessRegressor(kernel, normalize_y=True).fit(X, TWO),
        "compressed": many.fit(MANY, wave(MANY)),
    }


def splines():
    return {
        "whole": hm.RBFInterpolator(X, Y),
        "compressed": hm.RBFInterpolator(MANY, wave(MANY), smoothing=1e-3),
        "quintic": hm.RBFInterpolator(X, TWO, smoothing=1e-3, kernel="quintic"),
        "no polynomial": hm.RBFInterpolator(X, Y, kernel="gaussian", epsilon=8, degree=-1),
        "neighbors": hm.RBFInterpolator(10 * X, Y, neighbors=12),
        "complex": hm.RBFInterpolator(X, (TWO * (1 + 2j)).reshape(-1, 2, 1), kernel="linear"),
        "subclass": noted(OwnSpline(X, Y)),
    }


def others():
    errors = hm.ToleranceError, hm.FileFormatError, hm.CompressionWarning, hm.ConvergenceWarning
    matrix = hm.HMatrix(hm.Matern(), X, tol=1e-10)
    return {
        "solution": hm.solve(matrix, Y, shift=0.1),
        **{error.__name__: error("a message") for error in errors},
        # Functions and classes are pickled by name.
        **{f"name {name}": getattr(hm, name) for name in hm.__all__ if name != "__version__"},
    }


def labelled():
    """With names of columns and with doubts about rounding, neither of which the release kept."""
    import xarray

    offset, smooth = 1e7 + np.sin(5 * X[:, 0]), hm.Gaussian(0.3)
    named = xarray.DataArray(X, dims=("point", "axis"))
    return {
        "ridge": hm.KernelRidge(smooth, 1e-12).fit(table(X), offset),
        "process": hm.GaussianProcess(smooth, 1e-12).fit(table(X), offset),
        "spline": hm.RBFInterpolator(table(X), offset, kernel="gaussian", epsilon=2.4, degree=-1),
        "neighbors": hm.RBFInterpolator(table(10 * X), Y, neighbors=12),
        "matrix": hm.HMatrix(hm.Matern(), named, named[:2]),
    }


GROUPS = {
    make.__name__: make
    for make in (kernels, matrices, ridges, processes, splines, others, labelled)
}


def answers(sample):
    """What a sample computes, by name."""
    if isinstance(sample, hm.Kernel):
        return {"product": hm.direct(sample, TARGETS, Y, X)}
    if isinstance(sample, hm.HMatrix):
        v = np.cos(np.arange(sample.shape[1], dtype=np.float32))
        return {"product": sample @ v}
    if isinstance(sample, hm.Solution):
        return vars(sample)
    if isinstance(sample, BaseException):
        return {"message": str(sample)}
    if isinstance(sample, type) or inspect.isfunction(sample):
        return {"name": sample.__name__}
    if isinstance(sample, hm.RBFInterpolator):
        return {"values": sample(TARGETS)}
    if not hasattr(sample, "n_features_in_"):
        sample = type(sample)(**sample.get_params(deep=False)).fit(X, Y)
    targets = table(TARGETS) if hasattr(sample, "feature_names_in_") else TARGETS
    if isinstance(sample, hm.KernelRidge):
        return {"mean": sample.predict(targets)}
    mean, std = sample.predict(targets, return_std=True)
    return {"mean": mean, "std": std, "likelihood": sample.log_marginal_likelihood()}


class _Pickler(pickle.Pickler):
    def reducer_override(self, sample):
        """A KDTree goes by its points, since SciPy's own state may change with its version."""
        return (
            (type(sample), (sample.data,)) if type(sample).__name__ == "KDTree" else NotImplemented
        )


def write(folder, groups=GROUPS):
    """Writes group.pickle.gz, a dictionary of samples, and group.npz with their answers."""
    Path(folder).mkdir(parents=True, exist_ok=True)
    for group, make in groups.items():
        samples, stream = make(), io.BytesIO()
        _Pickler(stream, protocol=4).dump(samples)
        Path(folder, f"{group}.pickle.gz").write_bytes(gzip.compress(stream.getvalue(), mtime=0))
        expected = {
            f"{name}: {key}": value
            for name, sample in samples.items()
            for key, value in answers(sample).items()
        }
        np.savez_compressed(Path(folder, f"{group}.npz"), **expected)
