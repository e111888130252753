"""A Gaussian process's covariance, whitened by its preconditioner, and its log determinant.

linalg/_logdet.py has the method. Here the compression is chosen to suit it, and its error is
measured on all rows, with a more accurate matrix.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..interop._placement import Floats, Placement
from ..linalg._lanczos import WhitenedSystem
from ..linalg._operator import operator_of
from ..linalg._system import System
from ._fit import LOOSEST_TOL
from ._workspace import Workspace

# Choices, not calibrations. The standard error falls as the root of the probes, whose cost is
# linear. The quadrature's error is about the square of their residual.
_PROBES, _PROBE_RTOL = 16, 1e-3
# The error ‖C (A - K) Cᵀ‖_F that compression may cause in B. Derived: it bounds the relative error
# that compression causes in any variance, so this is half of what a 1% standard deviation allows.
WHITENED_ERROR = 0.01


@dataclass(frozen=True, eq=False)
class Probes:
    """What Lanczos's method learns from random vectors z."""

    log_determinant: float  # of the covariance
    standard_error: float
    bias: float  # what compression may add to that
    converged: bool


def whitened_tol(workspace: Workspace) -> float:
    """The tol that gives WHITENED_ERROR, as ‖C E Cᵀ‖_F ≈ tol ‖A‖_F trace(CᵀC) / n."""
    norm = workspace.row_norm * len(workspace.model.x) ** 0.5
    return float(min(WHITENED_ERROR / (norm * workspace.inverse_root**2), LOOSEST_TOL))


class Whitened(WhitenedSystem):
    """B = C (K + noise) Cᵀ, where CᵀC is the preconditioner.

    Iterations take a compressed K. Their results are then measured with `accurate`, whose matrix
    has an error of `tol` if any can, and is the exact one where that is cheaper.
    """

    def __init__(self, workspace: Workspace, tol: float, most_iterations: int) -> None:
        self.model, self.tol, shift = workspace.model, tol, workspace.model.shift
        operator = operator_of(workspace.matrix(workspace.affordable(tol)))
        inverse = workspace.preconditioner
        super().__init__(operator, shift, inverse, most_iterations, self.model.progress)
        self.accurate = System(workspace.operator(tol), shift, lambda v: v, Placement())

    def probe(self, seed: int) -> Probes:
        """log det (K + noise) = trace(log B) - log det CᵀC, where only the trace is random."""
        n = self.operator.size
        z: Floats = np.random.default_rng(seed).choice([-1.0, 1.0], (n, _PROBES))
        try:
            found = self.quadrature(z, _PROBE_RTOL * n**0.5)
        except np.linalg.LinAlgError as error:
            raise np.linalg.LinAlgError(f"{error}; increase noise") from None
        corrections, bias = self._compression_errors(z, found.solved)
        traces = found.logarithms + corrections
        return Probes(
            float(np.mean(traces) + self.inverse._native.log_determinant()),
            float(np.std(traces, ddof=1) / _PROBES**0.5),
            bias,
            found.converged,
        )

    def _compression_errors(self, z: Floats, solved: Floats) -> tuple[Floats, float]:
        """What compression takes from each probe's trace, and the bias that may then remain."""
        if self.accurate.operator.facts.tol < self.operator.facts.tol:
            product = self.accurate.apply(self.inverse._transposed_factor(z))
            errors = self.inverse._factor(product) - self.apply(z)
            # An error E in B changes trace(log B) by trace(B⁻¹E), and then by about ‖E‖_F² / 2.
            return np.einsum("ij,ij->j", solved, errors), float(np.sum(errors**2)) / _PROBES / 2
        too_loose = self.operator.facts.tol > self.tol
        bias = WHITENED_ERROR * self.operator.facts.tol / self.tol if too_loose else 0.0
        return np.zeros(_PROBES), bias
