"""A Gaussian process's marginal likelihood, with its gradient and its information matrix.

For the covariance C with the derivatives C_j, and a = C⁻¹y, minus the log likelihood is

    loss = (log det C + yᵀa + n log 2π) / 2,    ∂_j loss = (trace C⁻¹C_j - aᵀC_j a) / 2.

With a trend whose basis is P it is the restricted likelihood: y loses its generalised least-squares
fit, log det PᵀC⁻¹P joins log det C, and n falls by the columns of P. There are three methods:

- `dense` is exact. For the Hessian it has the average information (C_j a)ᵀ C⁻¹ (C_k a) / 2 of
  Gilmour, Thompson and Cullis (Biometrics 51, 1995), which costs no product of matrices.
- `vecchia` is the approximation of cpp/src/likelihood, in linear time, with Fisher's information.
- `probed` solves with the compressed C, and estimates the traces from N random vectors. The error's
  covariance is at most the information over N, so the maximum moves by 1 / √N standard errors. It
  gives no loss.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import numpy as np
from scipy.linalg import blas, cho_solve, lapack, solve_triangular

from .. import _cpu
from ..interop._arrays import capsule
from ..interop._placement import Floats
from ..kernels import _structure
from ..kernels._base import describe
from ._columns import project
from ._fit import FIRST_ITERATIONS
from ._model import CHEAPEST_EXACT_TOL, Model
from ._parameters import Combination, Parameters, combine
from ._whitened import Whitened, whitened_tol
from ._workspace import Workspace

# The step of the central differences in a parameter's widths, between exact entries and between
# compressed products. Derived: its square is their relative error, and they magnify the entries'
# errors by its inverse, which leaves a hundredth of the least noise.
_EXACT_STEP, _COMPRESSED_STEP = 1e-3, 1e-2
# Choices. The probes have so many entries together, within these numbers of them. Their residuals,
# and the data's, have this norm per root mean square entry.
_PROBE_ENTRIES, _PROBE_RANGE, _RESIDUAL = 2**17, (16, 256), 1e-2
# Neighbours serve until the ratios of the length scales have changed by this factor. A choice.
_DISTORTION = 2


@dataclass(frozen=True, eq=False)
class Evaluation:
    """Each array of two parts has the value first, and then its derivatives."""

    point: Floats
    count: int  # of the values in y, less the trend's coefficients
    log_determinant: Floats  # summed over the targets; its value is NaN if it is not known
    misfit: Floats  # yᵀa
    information: Floats

    @property
    def loss(self) -> np.float64:
        doubled = self.log_determinant[0] + self.misfit[0] + self.count * math.log(math.tau)
        return np.float64(doubled / 2)

    @property
    def gradient(self) -> Floats:
        return (self.log_determinant[1:] + self.misfit[1:]) / 2

    @property
    def failed(self) -> bool:
        return not (np.isfinite(self.misfit).all() and np.isfinite(self.information).all())

    def scaled(self, t: float, direction: Floats) -> Evaluation:
        """For the covariance times exp(t)."""
        log_determinant = np.r_[self.log_determinant[0] + self.count * t, self.log_determinant[1:]]
        point, misfit = self.point + t * direction, self.misfit * math.exp(-t)
        return replace(self, point=point, log_determinant=log_determinant, misfit=misfit)


# Takes a point, and whether derivatives are wanted.
Method: TypeAlias = Callable[[Floats, bool], Evaluation]


class Likelihood:
    """Of the columns of y. `basis` has a trend's orthonormal columns, or none."""

    def __init__(self, parameters: Parameters, y: Floats, basis: Floats | None = None) -> None:
        self.parameters = parameters
        basis = np.empty((len(y), 0)) if basis is None else basis
        self._terms, self._targets = basis.shape[1], y.shape[1]
        self.count = (len(y) - self._terms) * self._targets
        self.probes = int(np.clip(_PROBE_ENTRIES // len(y), *_PROBE_RANGE))
        # Scaled, so that squares neither overflow nor vanish.
        self.size = float(np.abs(y).max()) or 1.0
        self.y = project(basis, project(basis, y / self.size))
        self._data = np.c_[basis, self.y]
        self._neighbourhoods: list[tuple[int, Floats, _cpu.Vecchia]] = []

    def dense(self, point: Floats, derive: bool) -> Evaluation:
        model, unit, matrices = self._matrices(point, derive)
        blocks = (_block(model, matrix) for matrix in matrices)
        return self.of_blocks(point, unit, next(blocks), blocks)

    def of_blocks(
        self, point: Floats, unit: float, covariance: Floats, derivatives: Iterable[Floats]
    ) -> Evaluation:
        """`dense` for given matrices over `unit`. It overwrites the covariance."""
        lower, failed = lapack.dpotrf(covariance.T, lower=1, overwrite_a=1)
        if failed or not np.isfinite(lower.diagonal()).all():
            return self._failure(point)
        solved = cho_solve((lower, True), self._data, check_finite=False)
        log_determinant, products, inverse = [2 * np.log(lower.diagonal()).sum()], [], None
        for derivative in derivatives:
            if inverse is None:
                # Of C⁻¹, the lower triangle with half the diagonal.
                inverse = lapack.dpotri(lower, lower=1)[0].T
                inverse.flat[:: len(inverse) + 1] /= 2
            log_determinant.append(2 * blas.ddot(inverse.ravel(), derivative.ravel()))
            products.append(derivative @ solved)

        def whiten(v: Floats) -> Any:
            return solve_triangular(lower, v, lower=True, check_finite=False)

        return self._of_solutions(point, unit, log_determinant, solved, products, whiten)

    def vecchia(self, neighbours: int, near: Floats) -> Method:
        """Its neighbours suit the length scales at `near`, and are the same at all points."""
        native = self.neighbourhoods(neighbours, near)

        def evaluate(point: Floats, derive: bool) -> Evaluation:
            model, unit, matrices = self._matrices(point, derive)
            kernels = [[(w, describe(k)) for w, k in matrix.kernels] for matrix in matrices]
            diagonals = np.array([matrix.diagonal for matrix in matrices]).T
            arrays = capsule(diagonals), capsule(self._data)
            sums = native.sums(capsule(model.x), kernels, *arrays, self._terms, model.threads)
            if not np.isfinite(sums.log_determinant).all():
                return self._failure(point)
            products = sums.products.reshape(len(matrices), self._terms + 1, -1)
            information = self._targets * sums.information.reshape(2 * [len(matrices) - 1])
            return self._of_products(point, unit, sums.log_determinant, products, information)

        return evaluate

    def neighbourhoods(self, neighbours: int, near: Floats) -> _cpu.Vecchia:
        """Earlier ones if they will do."""
        model = self.parameters.model(near)
        metric = _structure.in_length_scales(model.kernel, np.eye(model.x.shape[1]))
        for count, other, native in self._neighbourhoods:
            if count == neighbours and np.linalg.cond(np.linalg.solve(other, metric)) < _DISTORTION:
                return native
        native = _cpu.Vecchia(capsule((model.x - model.x[0]) @ metric), neighbours, model.threads)
        self._neighbourhoods.append((neighbours, metric, native))
        return native

    def probed(self, point: Floats, seed: int) -> Evaluation:
        """It fails where the noise is too small for a compressed matrix."""
        model = replace(self.parameters.model(point), progress=False)
        workspace, n = Workspace(model), len(model.x)
        if not (tol := whitened_tol(workspace)) >= CHEAPEST_EXACT_TOL:
            return self._failure(point)
        system, inverse = Whitened(workspace, tol, FIRST_ITERATIONS), workspace.preconditioner
        count = self.probes
        z = np.random.default_rng(seed).choice([-1.0, 1.0], (n, count))
        right = np.c_[z, inverse._factor(self._data)]
        goals = _RESIDUAL * np.linalg.norm(right, axis=0) / n**0.5
        run = system.iterate(np.zeros(right.shape), right, goals)
        if not run.converged:
            return self._failure(point)
        workspace.free_matrix()
        del system
        # With the preconditioner GᵀG, trace C⁻¹C_j is the mean of (Gᵀz)ᵀ C_j (C⁻¹G⁻¹z).
        probes, solved = inverse._transposed_factor(z), inverse._transposed_factor(run.x)
        log_determinant, products = [math.nan], []
        for matrix in self.parameters.derivatives(point, _COMPRESSED_STEP, workspace.unit):
            product = matrix.diagonal[:, None] * solved
            for weight, kernel in matrix.kernels:
                term = replace(model, kernel=kernel)
                product += weight * term.evaluate(model.x, solved, 10 * _COMPRESSED_STEP * tol)
            log_determinant.append(float(np.vdot(probes, product[:, :count])) / count)
            products.append(product[:, count:].copy())
        return self._of_solutions(
            point, workspace.unit, log_determinant, solved[:, count:], products, inverse._factor
        )

    def _matrices(self, point: Floats, derive: bool) -> tuple[Model, float, list[Combination]]:
        """The model, a unit, and in that unit the covariance and perhaps its derivatives."""
        model = self.parameters.model(point)
        unit = self.parameters.variance(model.kernel)
        derivatives = self.parameters.derivatives(point, _EXACT_STEP, unit) if derive else []
        return model, unit, [combine([(1 / unit, model)]), *derivatives]

    def _of_solutions(
        self,
        point: Floats,
        unit: float,
        log_determinant: list[float],
        solved: Floats,
        products: list[Floats],
        whiten: Callable[[Floats], Floats],
    ) -> Evaluation:
        """From C⁻¹Z and each C_j C⁻¹Z, for Z = [P, y]."""
        q = self._terms
        rights = [self._data, *(-product for product in products)]
        sums = np.array([np.r_[solved[:, :q].T @ v, [np.sum(solved * v, axis=0)]] for v in rights])
        try:
            coefficients = np.linalg.solve(sums[0, :q, :q], sums[0, :q, q:])
        except np.linalg.LinAlgError:
            return self._failure(point)
        columns = [whiten(v[:, q:] - v[:, :q] @ coefficients).ravel() for v in rights]
        misfit, whitened = np.vdot(columns[0], columns[0]), np.array(columns)[1:]
        # At the best multiple of C, so that like Fisher's it does not depend on that multiple.
        information = whitened @ whitened.T * (self.count / 2 / (misfit or 1))
        return self._of_products(point, unit, np.array(log_determinant), sums, information)

    def _of_products(
        self, point: Floats, unit: float, log_determinant: Floats, sums: Floats, information: Floats
    ) -> Evaluation:
        """`sums` has the rows PᵀC⁻¹Z and the diagonal of ZᵀC⁻¹Z, and then their derivatives."""
        q = self._terms
        gram, mixed, squares = sums[:, :q, :q], sums[:, :q, q:], sums[:, q, q:]
        sign, trend_part = np.linalg.slogdet(gram[0])
        if not sign > 0:
            return self._failure(point)
        # The least over β of (y - P β)ᵀ C⁻¹ (y - P β), whose derivatives need none of β.
        beta = np.linalg.solve(gram[0], mixed[0])
        misfit = squares.sum(axis=1) + np.sum(beta * (gram @ beta - 2 * mixed), axis=(1, 2))
        traces = np.trace(np.linalg.solve(gram[0], gram[1:]), axis1=1, axis2=2)
        log_determinant = self._targets * (log_determinant + np.r_[trend_part, traces])
        log_determinant[0] += self.count * math.log(unit)
        with np.errstate(over="ignore", invalid="ignore"):
            misfit = misfit * (self.size / unit) * self.size
        return Evaluation(point, self.count, log_determinant, misfit, information)

    def _failure(self, point: Floats) -> Evaluation:
        """An infinite loss with a gradient of 0."""
        parts = np.r_[math.inf, np.zeros(len(point))]
        return Evaluation(point, self.count, parts, parts, np.eye(len(point)))


def _block(model: Model, matrix: Combination) -> Floats:
    total = np.diag(matrix.diagonal)
    for weight, kernel in matrix.kernels:
        block = replace(model, kernel=kernel).block(model.x, model.x)
        blas.daxpy(block.ravel(), total.ravel(), a=weight)
    return total
