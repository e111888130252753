"""A plane sound wave is scattered by a soft sphere, and the result compared with its series.

The scattered field is u(x) = ∫ G(x, y) s(y) dy over the unit sphere, with G = exp(ikr) / (4 pi r).
The density s makes it cancel the incident wave on the sphere. The integral is a sum over evenly
spread points, in which each point's own term is chosen to integrate the singularity exactly.
"""

import hmglib_py as hm
import numpy as np
from scipy.special import eval_legendre, spherical_jn, spherical_yn


def sphere(n):
    """Fibonacci's spiral, whose points stand for equal areas."""
    z, angle = 1 - (2 * np.arange(n) + 1) / n, np.pi * (3 - 5**0.5) * np.arange(n)
    return np.c_[np.sqrt(1 - z**2) * np.cos(angle), np.sqrt(1 - z**2) * np.sin(angle), z]


def scatter(k, n, targets):
    """The scattered field of exp(ikz) at the targets from n points, and the solve's record."""
    x = sphere(n)
    kernel = hm.Helmholtz(k) / n  # G times the area 4 pi / n
    # Near r = 0, G is (1 / r + ik) / (4 pi), and 1 / (4 pi r) integrates to 1.
    own = 1 - hm.HMatrix(hm.InverseDistance() / n, x, tol=1e-9) @ np.ones(n) + 1j * k / n
    K = hm.HMatrix(kernel, x, tol=1e-7)
    solution = hm.solve(K, -np.exp(1j * k * x[:, 2]), shift=own, rtol=1e-5)
    return hm.direct(kernel, targets, solution.x, y=x), solution


def series(k, targets):
    """-Σ (2l + 1) i^l j_l(k) / h_l(k) h_l(kr) P_l(cos θ), with the spherical Hankel function h."""
    order, r = np.arange(int(k + 4 * k ** (1 / 3)) + 12)[:, None], np.linalg.norm(targets, axis=1)

    def hankel(z):
        return spherical_jn(order, z) + 1j * spherical_yn(order, z)

    weights = (2 * order + 1) * 1j**order * spherical_jn(order, k) / hankel(k)
    return -np.sum(weights * hankel(k * r) * eval_legendre(order, targets[:, 2] / r), axis=0)


def main(k=10.0, sizes=(1000, 4000)):
    targets = 2 * sphere(200)
    exact, errors = series(k, targets), []
    for n in sizes:
        field, solution = scatter(k, n, targets)
        errors.append(np.linalg.norm(field - exact) / np.linalg.norm(exact))
        print(f"{n:6} points: {solution.iterations} iterations, error {errors[-1]:.1e}")
    return errors


if __name__ == "__main__":
    main()
