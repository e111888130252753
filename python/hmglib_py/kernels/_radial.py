"""The built-in kernels. Throughout, r is the distance in length scales."""

import math
from dataclasses import dataclass, field

from numpy.typing import ArrayLike

from .._public import public
from .._records import KernelDescription
from ..interop import _checks
from . import _metric
from ._base import Kernel


@dataclass(eq=False, repr=False)
class _Scaled(Kernel):
    length_scale: ArrayLike = 1.0
    variance: float = 1.0
    rotation: ArrayLike | None = field(default=None, kw_only=True)


@public
class Gaussian(_Scaled):
    """variance · exp(-r² / 2), which is positive definite.

    Parameters
    ----------
    length_scale : float or array_like
        The unit of r, the distance between two points: a number, or one per axis.
    variance : float
        A positive factor.
    rotation : array_like or float, optional
        An orthogonal matrix whose columns are the length scales' axes, or in 2D an angle.

    References
    ----------
    sklearn.gaussian_process.kernels.RBF, which is the same at variance 1.

    Examples
    --------
    >>> hm.direct(hm.Gaussian(length_scale=0.5), [0, 1], [1], y=[0]).round(4)
    array([1.    , 0.1353])
    """

    _family = "gaussian"


@public
@dataclass(eq=False, repr=False)
class Matern(Kernel):
    """variance · 2^(1 - nu) / Γ(nu) · s^nu K_nu(s) with s = √(2 nu) r, which is positive definite.

    K_nu is the modified Bessel function of the second kind. nu = 1/2 gives exp(-r), nu = 3/2 gives
    (1 + s) exp(-s), and the limit is the Gaussian.

    Parameters
    ----------
    nu : float
        The smoothness: any positive number, or infinity.
    length_scale : float or array_like
        The unit of r, the distance between two points: a number, or one per axis.
    variance : float
        A positive factor.
    rotation : array_like or float, optional
        An orthogonal matrix whose columns are the length scales' axes, or in 2D an angle.

    References
    ----------
    sklearn.gaussian_process.kernels.Matern, which is the same at variance 1.

    Examples
    --------
    >>> hm.direct(hm.Matern(length_scale=0.5), [0, 1], [1], y=[0]).round(4)
    array([1.    , 0.1397])
    """

    _family = "matern"
    nu: float = 1.5
    length_scale: ArrayLike = 1.0
    variance: float = 1.0
    rotation: ArrayLike | None = field(default=None, kw_only=True)

    def _shape(self) -> float:
        infinite = _checks.real("nu", self.nu) == math.inf
        return math.inf if infinite else _checks.positive("nu", self.nu)


@public
@dataclass(eq=False, repr=False)
class RationalQuadratic(Kernel):
    """variance · (1 + r² / (2 alpha))^-alpha, which is positive definite.

    Parameters
    ----------
    length_scale : float or array_like
        The unit of r, the distance between two points: a number, or one per axis.
    alpha : float
        Positive. The smaller it is, the slower the decay.
    variance : float
        A positive factor.
    rotation : array_like or float, optional
        An orthogonal matrix whose columns are the length scales' axes, or in 2D an angle.

    References
    ----------
    sklearn.gaussian_process.kernels.RationalQuadratic, which is the same at variance 1.

    Examples
    --------
    >>> hm.direct(hm.RationalQuadratic(length_scale=0.5), [0, 1], [1], y=[0]).round(4)
    array([1.    , 0.3333])
    """

    _family = "rational_quadratic"
    _continuous = ("length_scale", "alpha", "variance")
    length_scale: ArrayLike = 1.0
    alpha: float = 1.0
    variance: float = 1.0
    rotation: ArrayLike | None = field(default=None, kw_only=True)

    def _shape(self) -> float:
        return _checks.positive("alpha", self.alpha)


@public
class Spherical(_Scaled):
    """variance · (1 - 3 r / 2 + r³ / 2) for r < 1, and 0 beyond: the spherical model of kriging.

    It is positive definite on up to 3 axes.

    Parameters
    ----------
    length_scale : float or array_like
        The range, which is the unit of r: a number, or one per axis.
    variance : float
        The sill, a positive factor.
    rotation : array_like or float, optional
        An orthogonal matrix whose columns are the length scales' axes, or in 2D an angle.

    Examples
    --------
    >>> hm.Spherical(length_scale=2)([0, 1, 3], [0]).ravel()
    array([1.    , 0.3125, 0.    ])
    """

    _family = "spherical"


@public
@dataclass(eq=False, repr=False)
class Wendland(Kernel):
    """variance · (1 - r)^(2 k + 2) p_k(r) for r < 1, and 0 beyond, with 2 k continuous derivatives.

        p_0 = 1,   p_1 = 1 + 4 r,   p_2 = 1 + 6 r + 35 r² / 3,   p_3 = 1 + 8 r + 25 r² + 32 r³.

    It is positive definite on up to 3 axes.

    Parameters
    ----------
    length_scale : float or array_like
        The radius of the support, which is the unit of r: a number, or one per axis.
    k : int
        0, 1, 2 or 3.
    variance : float
        A positive factor.
    rotation : array_like or float, optional
        An orthogonal matrix whose columns are the length scales' axes, or in 2D an angle.

    References
    ----------
    Wendland, "Piecewise polynomial, positive definite and compactly supported radial functions of
    minimal degree" (1995), where it is φ_{3,k}.

    Examples
    --------
    >>> hm.Wendland(length_scale=2)([0, 1, 3], [0]).ravel()
    array([1.    , 0.1875, 0.    ])
    """

    _family = "wendland"
    length_scale: ArrayLike = 1.0
    k: int = 1
    variance: float = 1.0
    rotation: ArrayLike | None = field(default=None, kw_only=True)

    def _shape(self) -> float:
        if _checks.real("k", self.k) not in (0, 1, 2, 3):
            raise ValueError(f"k must be 0, 1, 2 or 3, not {self.k!r}")
        return float(self.k)


@public
@dataclass(eq=False, repr=False)
class Periodic(Kernel):
    """variance · exp(-2 Σ_a sin²(π u_a) / length_scale²), with u = (x - y) / period.

    It repeats along each axis a, and is positive definite on any number of them.

    Parameters
    ----------
    length_scale : float
        A positive number without a unit. The smaller it is, the sharper the peaks.
    period : float or array_like
        A number, or one per axis.
    variance : float
        A positive factor.
    radial : bool
        Take sin²(π ‖u‖) in place of the sum. On one axis that is the same. On more, the kernel has
        rings, and is not positive definite.
    rotation : array_like or float, optional
        An orthogonal matrix whose columns are the periods' axes, or in 2D an angle.

    References
    ----------
    sklearn.gaussian_process.kernels.ExpSineSquared, which is the radial one at variance 1.

    Examples
    --------
    >>> hm.Periodic(period=2)([0, 1, 2], [0]).ravel().round(4)
    array([1.    , 0.1353, 1.    ])
    """

    _family = "periodic"
    _continuous = ("length_scale", "period", "variance")
    length_scale: float = 1.0
    period: ArrayLike = 1.0
    variance: float = 1.0
    radial: bool = field(default=False, kw_only=True)
    rotation: ArrayLike | None = field(default=None, kw_only=True)

    def _shape(self) -> float:
        return _checks.positive("length_scale", self.length_scale)

    def _scales(self) -> tuple[float, ...]:
        return _metric.scales("period", self.period)

    def _describe(self) -> KernelDescription:
        radial = _checks.flag("radial", self.radial)
        described = super()._describe()
        return described._replace(family="radial_periodic") if radial else described


@public
class InverseMultiquadric(_Scaled):
    """variance / √(1 + r²), which is positive definite.

    Parameters
    ----------
    length_scale : float or array_like
        The unit of r, the distance between two points: a number, or one per axis.
    variance : float
        A positive factor.
    rotation : array_like or float, optional
        An orthogonal matrix whose columns are the length scales' axes, or in 2D an angle.

    Examples
    --------
    >>> hm.direct(hm.InverseMultiquadric(length_scale=0.5), [0, 1], [1], y=[0]).round(4)
    array([1.    , 0.4472])
    """

    _family = "inverse_multiquadric"


@public
class Multiquadric(_Scaled):
    """variance · √(1 + r²). It is negative definite on vectors whose entries sum to 0.

    Parameters
    ----------
    length_scale : float or array_like
        The unit of r, the distance between two points: a number, or one per axis.
    variance : float
        A positive factor.
    rotation : array_like or float, optional
        An orthogonal matrix whose columns are the length scales' axes, or in 2D an angle.

    Examples
    --------
    >>> hm.direct(hm.Multiquadric(length_scale=0.5), [0, 1], [1], y=[0]).round(4)
    array([1.    , 2.2361])
    """

    _family = "multiquadric"


@public
class ThinPlateSpline(_Scaled):
    """variance · r² log r, and 0 at r = 0.

    It is positive definite on vectors that are orthogonal to the linear polynomials.

    Parameters
    ----------
    length_scale : float or array_like
        The unit of r, the distance between two points: a number, or one per axis.
    variance : float
        A positive factor.
    rotation : array_like or float, optional
        An orthogonal matrix whose columns are the length scales' axes, or in 2D an angle.

    Examples
    --------
    >>> hm.direct(hm.ThinPlateSpline(length_scale=0.5), [0, 1], [1], y=[0]).round(4)
    array([0.    , 2.7726])
    """

    _family = "thin_plate_spline"


@public
class Linear(_Scaled):
    """variance · r. It is negative definite on vectors whose entries sum to 0.

    Parameters
    ----------
    length_scale : float or array_like
        The unit of r, the distance between two points: a number, or one per axis.
    variance : float
        A positive factor.
    rotation : array_like or float, optional
        An orthogonal matrix whose columns are the length scales' axes, or in 2D an angle.

    Examples
    --------
    >>> hm.direct(hm.Linear(length_scale=0.5), [0, 1], [1], y=[0]).round(4)
    array([0., 2.])
    """

    _family = "linear"


@public
class Cubic(_Scaled):
    """variance · r³.

    It is positive definite on vectors that are orthogonal to the linear polynomials.

    Parameters
    ----------
    length_scale : float or array_like
        The unit of r, the distance between two points: a number, or one per axis.
    variance : float
        A positive factor.
    rotation : array_like or float, optional
        An orthogonal matrix whose columns are the length scales' axes, or in 2D an angle.

    Examples
    --------
    >>> hm.direct(hm.Cubic(length_scale=0.5), [0, 1], [1], y=[0]).round(4)
    array([0., 8.])
    """

    _family = "cubic"


@public
class InverseDistance(_Scaled):
    """variance / r, and 0 at r = 0: up to a factor, the Green's function of Δ in 3D.

    Parameters
    ----------
    length_scale : float or array_like
        The unit of r, the distance between two points: a number, or one per axis.
    variance : float
        A positive factor.
    rotation : array_like or float, optional
        An orthogonal matrix whose columns are the length scales' axes, or in 2D an angle.

    Examples
    --------
    >>> hm.direct(hm.InverseDistance(length_scale=0.5), [0, 1], [1], y=[0]).round(4)
    array([0. , 0.5])
    """

    _family = "inverse_distance"


@public
class LogDistance(_Scaled):
    """variance · log r, and 0 at r = 0: up to a factor, the Green's function of Δ in 2D.

    Parameters
    ----------
    length_scale : float or array_like
        The unit of r, the distance between two points: a number, or one per axis.
    variance : float
        A positive factor.
    rotation : array_like or float, optional
        An orthogonal matrix whose columns are the length scales' axes, or in 2D an angle.

    Examples
    --------
    >>> hm.direct(hm.LogDistance(length_scale=0.5), [0, 1], [1], y=[0]).round(4)
    array([0.    , 0.6931])
    """

    _family = "log_distance"


@public
class Yukawa(_Scaled):
    """variance · exp(-r) / r, and 0 at r = 0: up to a factor, the Green's function of Δ - 1 in 3D.

    Parameters
    ----------
    length_scale : float or array_like
        The unit of r, the distance between two points: a number, or one per axis.
    variance : float
        A positive factor.
    rotation : array_like or float, optional
        An orthogonal matrix whose columns are the length scales' axes, or in 2D an angle.

    Examples
    --------
    >>> hm.direct(hm.Yukawa(length_scale=0.5), [0, 1], [1], y=[0]).round(4)
    array([0.    , 0.0677])
    """

    _family = "yukawa"
