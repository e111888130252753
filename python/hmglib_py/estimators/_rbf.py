"""Radial basis function interpolation, with SciPy's arguments."""

from __future__ import annotations

import math
from dataclasses import asdict, replace
from functools import cached_property
from typing import Any

import numpy as np

from .._pickling import State, Versioned
from .._public import public
from .._warn import warn
from ..interop import _checks
from ..interop._arrays import diagonal
from ..interop._labels import Labels, check_upright
from ..interop._reading import read
from ..linalg._solve import checked_rtol
from ._inputs import finite
from ._interpolant import Interpolant
from ._model import Model
from ._rbf_kernels import BASES, SCALE_INVARIANT, Basis, export_model, restore_model
from ._rbf_neighbours import Neighbourhoods


@public
class RBFInterpolator(Versioned):
    """Radial basis function interpolation, with SciPy's interface, in near-linear time.

    The interpolant is f(t) = Σ_j φ(epsilon ‖t - y[j]‖) a[j] + Σ_k p_k(t) b[k], with the monomials
    p_k up to `degree`. If A and P hold the values of φ and of the monomials at the points,

        (A + diag(smoothing)) a + P b = d,    Pᵀa = 0.

    Where a flat kernel or very close points make this singular in float64, it adds as little
    smoothing as meets the data within `rtol`. If none does, it smooths them and warns.

    Parameters
    ----------
    y, d : array_like
        The points, of shape (n, dimension), and their real or complex data, of shape (n, ...).
    neighbors : int, optional
        If given, each value comes from this many nearest points alone.
    smoothing : float or array_like
        A number, or one per point. With 0 the data are met exactly.
    kernel : str
        "linear", "thin_plate_spline", "cubic", "quintic", "multiquadric", "inverse_multiquadric",
        "inverse_quadratic" or "gaussian", with SciPy's signs.
    epsilon : float, optional
        Multiplies distances. The last four kernels need it.
    degree : int, optional
        Of the added polynomial; -1 for none. By default the least that the kernel needs, or 0.
    rtol : float
        The residual wanted against the exact matrix, relative to what the polynomial leaves.
    matrix_options : dict, optional
        Keywords for HMatrix, such as `backend`, `threads` and `max_memory`.
    progress : bool
        Show bars during long work.

    Attributes
    ----------
    iterations, residual : int, float
        As in a Solution, unless `neighbors` is given.

    References
    ----------
    scipy.interpolate.RBFInterpolator, which solves the same system densely.

    Examples
    --------
    >>> x = np.random.default_rng(0).random((500, 2))
    >>> y = np.sin(3 * x[:, 0]) + x[:, 1]
    >>> hm.RBFInterpolator(x, y)([[0.5, 0.5]]).round(3)
    array([1.497])
    """

    _exported = ("_model", "_rtol", "_labels", "_whole", "_local")

    def __init__(
        self,
        y: Any,
        d: Any,
        neighbors: int | None = None,
        smoothing: Any = 0.0,
        kernel: str = "thin_plate_spline",
        epsilon: float | None = None,
        degree: int | None = None,
        *,
        rtol: float = 1e-6,
        matrix_options: dict[str, Any] | None = None,
        progress: bool = False,
    ) -> None:
        self._labels = Labels.of(y)
        check_upright(y, "y")
        Labels.of(d).check_rows("d", self._labels.rows, "y")
        self.y = finite(y, "y")
        if self.y.ndim != 2 or not self.y.size:
            raise ValueError(f"y must be a 2-dimensional array of points, not {self.y.shape}")
        n, dimension = self.y.shape
        data = read(d, "d", cast=True)
        if data.shape[:1] != (n,) or not data.size:
            raise ValueError(f"the first axis of d must have length {n}; d has shape {data.shape}")
        self.d_shape, self.d_dtype = data.shape[1:], complex if data.dtype.kind == "c" else float
        self.d = finite(np.array(data, self.d_dtype, order="C").reshape(n, -1).view(float), "d")
        self.smoothing = diagonal(smoothing, n, "smoothing")
        self.neighbors = None if neighbors is None else _checks.count("neighbors", neighbors, n)
        self.kernel = str(kernel).lower()
        if self.kernel not in BASES:
            raise ValueError(f"kernel must be one of {', '.join(BASES)}; not {kernel!r}")
        if epsilon is None and self.kernel not in SCALE_INVARIANT:
            raise ValueError(f"epsilon must be specified for the kernel {self.kernel!r}")
        self.epsilon = 1.0 if epsilon is None else _checks.positive("epsilon", epsilon)
        basis = BASES[self.kernel]
        self.degree = _choose_degree(degree, basis, dimension, self.neighbors or n)
        self._rtol = checked_rtol(rtol)

        basis = replace(basis, length_scale=basis.length_scale / self.epsilon)
        options = dict(matrix_options or {})
        self._model = Model(basis, self.y, self.smoothing, "smoothing", options, progress)
        self._model.reject_repeats()
        self._whole: Interpolant | None = None
        if self.neighbors is None:
            self._whole, fit = Interpolant.fit(self._model, self.d, self.degree, self._rtol)
            self.iterations, self.residual = fit.iterations, fit.residual

    def __call__(self, x: Any) -> Any:
        """The interpolant at new points.

        Parameters
        ----------
        x : array_like
            The points, of shape (m, dimension).

        Returns
        -------
        ndarray
            Its values, of shape (m, ...).

        Examples
        --------
        >>> hm.RBFInterpolator([[0], [1], [3]], [0, 2, 0], kernel="linear")([[2]]).round(3)
        array([1.])
        """
        return self._evaluate(x, gradient=False)

    def gradient(self, x: Any) -> Any:
        """The gradient of the interpolant: its slopes, or for a level set, its normals.

        With `neighbors`, it is that of each point's own interpolant.

        Parameters
        ----------
        x : array_like
            Points of shape (m, dimension).

        Returns
        -------
        ndarray
            Of shape (m, dimension, ...).

        Examples
        --------
        >>> y = np.random.default_rng(0).random((500, 2))
        >>> hm.RBFInterpolator(y, y[:, 0] ** 2 + 3 * y[:, 1]).gradient([[0.5, 0.5]]).round(2)
        array([[1., 3.]])
        """
        return self._evaluate(x, gradient=True)

    def _evaluate(self, x: Any, gradient: bool) -> Any:
        Labels.of(x).check_columns("x", self._labels, "y")
        points = finite(x, "x")
        if points.shape[1:] != self.y.shape[1:]:
            raise ValueError(f"x must have shape (m, {self.y.shape[1]}), not {points.shape}")
        values = (self._whole or self._local)(points, gradient)
        return (
            np.ascontiguousarray(values)
            .view(self.d_dtype)
            .reshape(*values.shape[:-1], *self.d_shape)
        )

    @cached_property
    def _local(self) -> Neighbourhoods:
        assert self.neighbors is not None
        return Neighbourhoods(self._model, self.d, self.neighbors, self.degree, self._rtol)

    def _export(self) -> State:
        return {
            "model": export_model(self._model),
            "rtol": self._rtol,
            "labels": asdict(self._labels),
            "interpolant": self._whole and self._whole.export(),
        }

    def _restore(self, data: State) -> None:
        self._model, self._rtol = restore_model(data["model"]), data["rtol"]
        self._labels = Labels(**data["labels"])
        self._whole = data["interpolant"] and Interpolant.restore(data["interpolant"])

    def __repr__(self) -> str:
        n, dimension = self.y.shape
        return (
            f"<RBFInterpolator {self.kernel!r}, degree {self.degree}, {n} points in {dimension}D>"
        )


def _choose_degree(given: Any, basis: Basis, dimension: int, points: int) -> int:
    least = basis.least_degree
    degree = max(least, 0) if given is None else int(_checks.real("degree", given))
    if degree < -1:
        raise ValueError(f"degree must be at least -1, not {given!r}")
    if -1 < degree < least:
        warn(f"degree should not be below {least} for this kernel, or the fit may be singular")
    terms = math.comb(dimension + degree, dimension)
    if terms > points:
        raise ValueError(
            f"At least {terms} data points are required for degree {degree} in {dimension}D"
        )
    return degree
