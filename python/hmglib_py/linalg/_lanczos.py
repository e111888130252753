"""Functions of a whitened matrix, by Lanczos's method.

With the preconditioner CᵀC, the matrix B = C (K + D) Cᵀ is close to I. Conjugate gradients on
B x = z give the Lanczos vectors V, which are their residuals, and the tridiagonal T = VᵀB V. Then

    zᵀ f(B) z ≈ ‖z‖² e₁ᵀ f(T) e₁,    f(B) z ≈ ‖z‖ V f(T) e₁.

The first is a Gauss rule, for f = log. The second serves f = 1 / √·, which is a positive mixture of
the inverses of B + t². Their residuals are multiples below 1 of the residual r of B x = z, so the
error e has ‖B^½ e‖ ≤ ‖r‖.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from .. import _cpu
from .._progress import progress_bar
from .._records import KrylovRun
from ..interop._placement import Floats, Placement
from ._operator import Operator
from ._preconditioner import Preconditioner
from ._system import System


class Quadrature(NamedTuple):
    logarithms: Floats  # zᵀ log(B) z, per column
    least_eigenvalue: float  # of B, estimated from above
    largest_eigenvalue: float  # from below
    solved: Floats  # B⁻¹z
    iterations: int
    converged: bool
    indefinite: bool


class WhitenedSystem(System):
    """B = C (K + diag(shift)) Cᵀ, on the host."""

    def __init__(
        self,
        operator: Operator,
        shift: Floats,
        inverse: Preconditioner,
        most_iterations: int,
        progress: bool,
    ) -> None:
        super().__init__(operator, shift, lambda v: v, Placement())
        self.inverse, self.most_iterations, self._progress = inverse, most_iterations, progress
        self._residuals: list[Floats] | None = None

    def apply(self, v: Floats) -> Floats:
        return self.inverse._factor(super().apply(self.inverse._transposed_factor(v)))

    def precondition(self, v: Any) -> Any:
        """Conjugate gradients pass each residual here."""
        if self._residuals is not None:
            self._residuals.append(v)
        return v

    def iterate(self, x: Floats, r: Floats, goals: Floats) -> KrylovRun:
        """Conjugate gradients from x with residual r, until the residuals reach the goals."""
        with progress_bar(self._progress) as self._report:
            return _cpu.conjugate_gradients(self, x, r, goals.tolist(), self.most_iterations)

    def quadrature(self, z: Floats, residual: float) -> Quadrature:
        """Its error is about the square of `residual`, which must be below the norms of z."""
        solved, alphas, betas, converged = self.iterate(0 * z, z, np.full(z.shape[1], residual))
        pairs = [_ritz_pairs(*coefficients) for coefficients in zip(alphas.T, betas.T, strict=True)]
        means = np.array([vectors[0] ** 2 @ np.log(values) for values, vectors in pairs])
        least = min(float(values[0]) for values, _ in pairs)
        largest = max(float(values[-1]) for values, _ in pairs)
        indefinite = not converged and len(alphas) < self.most_iterations
        logarithms = np.einsum("ij,ij->j", z, z) * means
        return Quadrature(logarithms, least, largest, solved, len(alphas), converged, indefinite)

    def inverse_root(self, z: Floats, residual: float) -> tuple[Floats, int, bool]:
        """B^-½ z, the iterations, and whether they converged. It keeps a vector per iteration."""
        residuals = self._residuals = []
        try:
            _, alphas, betas, converged = self.iterate(0 * z, z, np.full(z.shape[1], residual))
        finally:
            self._residuals = None
        if not converged and len(alphas) < self.most_iterations:
            raise np.linalg.LinAlgError("the matrix is not positive definite")
        factors = np.zeros(alphas.shape)
        for k in range(z.shape[1]):
            values, vectors = _ritz_pairs(alphas[:, k], betas[:, k])
            # v_j = (-1)^j r_j / ‖r_j‖, and ‖r_j‖ / ‖r_j-1‖ = √β_j
            lengths = np.cumprod(np.r_[1, -np.sqrt(betas[1 : len(values), k])])
            factors[: len(values), k] = vectors @ (vectors[0] / np.sqrt(values)) / lengths
        result = np.zeros(z.shape)
        for r, factor in zip(residuals, factors, strict=True):
            result += factor * r
        return result, len(alphas), converged


def _ritz_pairs(alphas: Floats, betas: Floats) -> tuple[Floats, Floats]:
    """The eigenvalues and vectors of the Lanczos matrix that belongs to conjugate gradients."""
    alphas, betas = alphas[alphas > 0], betas[alphas > 0][1:]
    if not len(alphas):
        raise np.linalg.LinAlgError("the matrix is not positive definite")
    lower = np.diag(1 / alphas + np.r_[0, betas / alphas[:-1]])
    values, vectors = np.linalg.eigh(lower + np.diag(np.sqrt(betas) / alphas[:-1], -1))
    return np.maximum(values, 1e-300), vectors
