"""A complex kernel as real ones, which is all that the native code knows:

    φ = phase · (P + i Q),    |phase| = 1.

Since ‖A - K‖_F² is the sum of the two parts' squared errors, a tolerance that each part keeps
holds for the whole.
"""

from __future__ import annotations

import cmath
from typing import NamedTuple

from .._records import KernelDescription
from ..interop._placement import Floats

# The phase of every kernel that calls a function of the user's. Its real or its imaginary part may
# be mere rounding errors, which nothing compresses, but P and Q are then both of the kernel's size.
# Any angle would do that no kernel is likely to have throughout. Saved matrices depend on this one.
OBLIQUE = cmath.exp(0.75j)
ONLY_REAL = (
    "but the estimators, logdet, sample and distributed matrices need a real one; HMatrix, direct "
    "and solve take both"
)
# A choice: the bytes that may wait for the second part.
_SHARED_BYTES = 2**28


class ComplexBlockError(TypeError):
    """A function that was taken to be real has returned complex values."""


def require_real(name: str, is_complex: bool) -> None:
    if is_complex:
        raise TypeError(f"{name} is complex, {ONLY_REAL}")


class SharedBlocks:
    """Each call of a complex function gives a block of both parts. One waits here for its turn."""

    def __init__(self, room: int | None = None) -> None:
        self._room = min(room or _SHARED_BYTES, _SHARED_BYTES)
        self._taken = 0  # threads may race for it, so it is not exact
        self._blocks: dict[object, tuple[Floats, int]] = {}

    def offer(self, key: object, block: Floats, key_bytes: int) -> None:
        size = block.nbytes + key_bytes
        if self._room and self._taken + size <= self._room:
            self._taken += size
            self._blocks[key] = block.copy(), size

    def take(self, key: object) -> Floats | None:
        block, size = self._blocks.pop(key, (None, 0))
        self._taken -= size
        return block

    def close(self) -> None:
        self._room = 0
        self._blocks.clear()


class Part(NamedTuple):
    """A kernel is the sum of coefficient · description over its one or two parts."""

    coefficient: complex | None  # None for a real kernel
    description: KernelDescription


class Split(NamedTuple):
    """phase · (real + i imag), where None stands for 0."""

    phase: complex
    real: KernelDescription | None
    imag: KernelDescription | None = None

    def with_phase(self, phase: complex) -> Split:
        if phase == self.phase:
            return self
        turn = self.phase / phase
        return Split(
            phase,
            _sum(_scaled(turn.real, self.real), _scaled(-turn.imag, self.imag)),
            _sum(_scaled(turn.imag, self.real), _scaled(turn.real, self.imag)),
        )

    def plus(self, other: Split) -> Split:
        other = other.with_phase(self.phase)
        return Split(self.phase, _sum(self.real, other.real), _sum(self.imag, other.imag))

    def times(self, other: Split) -> Split:
        # (a + ib)(c + id) = (ac - bd) + i (ad + bc)
        (_, a, b), (_, c, d) = self, other
        real = _sum(_product(a, c), _scaled(-1, _product(b, d)))
        return Split(self.phase * other.phase, real, _sum(_product(a, d), _product(b, c)))

    def power(self, exponent: int) -> Split:
        if exponent == 1:
            return self
        half = self.power(exponent // 2)
        return half.times(half).times(self) if exponent % 2 else half.times(half)

    def parts(self) -> list[Part]:
        both = (self.phase, self.real), (1j * self.phase, self.imag)
        return [Part(complex(phase), part) for phase, part in both if part is not None]


def _scaled(number: float, a: KernelDescription | None) -> KernelDescription | None:
    return a._replace(variance=number * a.variance) if a and number else None


def _sum(a: KernelDescription | None, b: KernelDescription | None) -> KernelDescription | None:
    return KernelDescription("sum", (1.0,), 1.0, 0.0, parts=(a, b)) if a and b else a or b


def _product(a: KernelDescription | None, b: KernelDescription | None) -> KernelDescription | None:
    return KernelDescription("product", (1.0,), 1.0, 0.0, parts=(a, b)) if a and b else None
