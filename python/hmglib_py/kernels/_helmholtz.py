"""The kernel of time-harmonic waves."""

from dataclasses import dataclass

from .._public import public
from .._records import KernelDescription
from ..interop import _checks
from ._base import Kernel
from ._complex import SharedBlocks, Split

# Derived: within this factor of 1, the squares of phases stay in range for any sensible points.
_RANGE = 1e50


@public
@dataclass(eq=False, repr=False)
class Helmholtz(Kernel):
    """variance · exp(i k r) / r, and 0 at r = 0: up to a factor, the Green's function of Δ + k².

    Here r = ‖x - y‖, and the waves are those of three dimensions. The kernel is complex and
    symmetric, not Hermitian.

    Parameters
    ----------
    wavenumber : float or complex
        k = 2π / wavelength, of either sign. A positive imaginary part damps the waves.
    variance : float
        A positive factor.

    Examples
    --------
    >>> hm.Helmholtz(np.pi / 3)([0, 1, 2], [0]).round(3)
    array([[ 0.  +0.j   ],
           [ 0.5 +0.866j],
           [-0.25+0.433j]])
    """

    _family = "helmholtz"
    _continuous = ("variance",)
    wavenumber: complex
    variance: float = 1.0

    @property
    def _is_complex(self) -> bool:
        return True

    def _checked_wavenumber(self) -> complex:
        k = complex(_checks.number("wavenumber", self.wavenumber))
        if not all(part == 0 or 1 / _RANGE <= abs(part) <= _RANGE for part in (k.real, k.imag)):
            raise ValueError(
                f"wavenumber must be finite, with parts that are 0 or from {1 / _RANGE:g} to "
                f"{_RANGE:g} in size, not {self.wavenumber!r}"
            )
        if k.imag < 0:
            raise ValueError(
                f"with the wavenumber {self.wavenumber!r}, exp(i k r) grows with r; the imaginary "
                "part of a damped wave's is positive, and exp(-i k r) is Helmholtz(-k)"
            )
        return k

    def _describe(self) -> KernelDescription:
        return super()._describe()._replace(complex_value=self._checked_wavenumber())

    def _split(self, shared: SharedBlocks) -> Split:
        k, variance = self._checked_wavenumber(), self._describe().variance

        def over_r(family: str, rate: float, sign: float = 1.0) -> KernelDescription:
            """From the family's f(rate r) / (rate r)."""
            return KernelDescription(family, (1 / rate,), sign * variance * rate, 0.0)

        if k.real == 0:
            return Split(1, over_r("yukawa", k.imag) if k.imag else over_r("inverse_distance", 1))
        rate = abs(k.real)
        waves = Split(
            1, over_r("helmholtz_cos", rate), over_r("helmholtz_sin", rate, k.real / rate)
        )
        if k.imag == 0:
            return waves
        return waves.times(Split(1, KernelDescription("matern", (1 / k.imag,), 1.0, 0.5)))
