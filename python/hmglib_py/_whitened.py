"""A Gaussian process's covariance in the basis where the preconditioner makes it close to I."""

from __future__ import annotations

import warnings
from dataclasses import dataclass

import numpy as np
import scipy.linalg

from . import _cpu
from ._fit import Fitter
from ._operator import operator_of
from ._placement import Floats, Placement
from ._progress import progress_bar
from ._solve import ConvergenceWarning
from ._system import System

_PROBES = 16
_PROBE_RTOL = 1e-3
_MOST_ITERATIONS = 1000


@dataclass(frozen=True, eq=False)
class Probes:
    """What Lanczos's method learns from random vectors z."""

    log_determinant: float  # of the covariance
    standard_error: float
    least_eigenvalue: float  # of B, estimated from above
    z: Floats
    solved: Floats  # B⁻¹ z


class Whitened(System):
    """B = C (K + noise) Cᵀ, where CᵀC is the preconditioner."""

    def __init__(self, fitter: Fitter, tol: float) -> None:
        self.model, self.inverse, self.tol = fitter.model, fitter.preconditioner, tol
        operator = operator_of(fitter.matrix(tol))
        super().__init__(operator, self.model.shift, lambda v: v, Placement())

    def covariance(self, v: Floats) -> Floats:
        """(K + noise) v."""
        result: Floats = super().apply(v)
        return result

    def apply(self, v: Floats) -> Floats:
        return self.inverse._factor(self.covariance(self.inverse._transposed_factor(v)))

    def iterate(self, x: Floats, r: Floats, goals: Floats) -> tuple[Floats, Floats, Floats]:
        """Conjugate gradients from x with residual r: the new x, and their alphas and betas."""
        with progress_bar(self.model.progress) as self._report:
            x, alphas, betas, converged = _cpu.conjugate_gradients(
                self, x, r, goals.tolist(), _MOST_ITERATIONS
            )
        if not converged:
            warnings.warn(
                "the covariance is too close to singular for a reliable likelihood or standard "
                "deviation; increase noise",
                ConvergenceWarning,
                stacklevel=2,
            )
        shape = (-1, len(goals))
        return x, np.reshape(alphas, shape), np.reshape(betas, shape)

    def probe(self, seed: int) -> Probes:
        """log det (K + noise) = trace(log B) - log det CᵀC, where only the trace is random."""
        n = self.operator.size
        z: Floats = np.random.default_rng(seed).choice([-1.0, 1.0], (n, _PROBES))
        goals = np.full(_PROBES, _PROBE_RTOL * n**0.5)
        solved, alphas, betas = self.iterate(np.zeros(z.shape), z, goals)
        rules = [_gauss_rule(alphas[:, k], betas[:, k]) for k in range(_PROBES)]
        traces = [n * weights @ np.log(nodes) for nodes, weights in rules]
        return Probes(
            float(np.mean(traces) + self.inverse._native.log_determinant()),
            float(np.std(traces, ddof=1) / _PROBES**0.5),
            min(nodes[0] for nodes, _ in rules),
            z,
            solved,
        )


def _gauss_rule(alphas: Floats, betas: Floats) -> tuple[Floats, Floats]:
    """The nodes and weights of the Lanczos matrix that belongs to conjugate gradients."""
    alphas, betas = alphas[alphas > 0], betas[alphas > 0][1:]
    if not len(alphas):
        raise np.linalg.LinAlgError("the covariance is not positive definite; increase noise")
    diagonal = 1 / alphas + np.r_[0, betas / alphas[:-1]]
    nodes, vectors = scipy.linalg.eigh_tridiagonal(diagonal, np.sqrt(betas) / alphas[:-1])
    return np.maximum(nodes, 1e-300), vectors[0] ** 2
