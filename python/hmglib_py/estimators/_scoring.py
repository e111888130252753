"""Fisher scoring within bounds: Newton's method with the information matrix for the Hessian.

The two agree at the maximum if the data come from the model. Real data do not, so the last steps
correct the information by BFGS updates. Each step s minimises the quadratic model

    gᵀs + sᵀH s / 2

over a box, which is the bounds' intersection with a trust region. Of SciPy's methods with bounds,
only an interior-point method takes such a matrix, and each evaluation here is a pass over the data.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np
import scipy.optimize

from ..interop._placement import Floats
from ._likelihood import Evaluation
from ._parameters import Parameters

# All of these are choices, not calibrations. Lengths are in the parameters' widths.
# The first, the largest and the smallest radius of the trust region.
_FIRST_RADIUS, _LARGEST_RADIUS, _SMALLEST_RADIUS = 1.0, 2.0, 1e-4
# A variance or the noise may move this many radii, since it goes as a power of the length scale.
_VARIANCE_REACH = 3
# Added to the information, so that a parameter which does not matter stays where it is, and a share
# of its diagonal that outweighs rounding.
_DAMPING, _JITTER = 1e-3, 1e-10
# So many steps correct the information, if it has changed along them by less than this factor.
_SECANTS, _SIMILAR = 3, 2
# A correction changes the curvature along a step by at most this factor.
_MOST_CORRECTION = 10


def minimise(
    evaluate: Callable[[Floats], Evaluation],
    start: Floats,
    parameters: Parameters,
    least_gain: float,
    most_steps: int,
) -> tuple[Evaluation, bool]:
    """The best evaluation, and whether a further step would gain less than `least_gain`."""
    current, radius = evaluate(start), _FIRST_RADIUS
    secants: list[tuple[Evaluation, Evaluation]] = []
    reach = np.where(np.isin(parameters.kinds, ("variance", "noise")), _VARIANCE_REACH, 1)
    for _ in range(most_steps):
        if current.failed:
            break
        widths = reach * parameters.widths(current.point)
        hessian = _corrected(current.information, secants[-_SECANTS:])
        hessian = hessian + np.diag(_DAMPING / widths**2 + _JITTER * hessian.diagonal())
        room = parameters.bounds.T - current.point
        if _step(current.gradient, hessian, room, _LARGEST_RADIUS * widths)[1] < least_gain:
            return current, True
        step, promised = _step(current.gradient, hessian, room, radius * widths)
        # Where only so short a step helps, the likelihood has a kink, or rounding shows.
        if radius < _SMALLEST_RADIUS or (radius < _FIRST_RADIUS and promised < least_gain / 10):
            return current, promised < least_gain
        trial = evaluate(parameters.clip(current.point + step))
        gained = _gain(current, trial)
        if gained < promised / 4:
            radius = np.abs(step / widths).max() / 3
        elif gained > promised / 2:
            radius = min(2 * radius, _LARGEST_RADIUS)
        if not trial.failed:
            secants.append((current, trial))
        if gained > 0:
            current = trial
    return current, False


def _gain(before: Evaluation, after: Evaluation) -> float:
    """The fall of the loss, or if that is not known, the trapezoidal rule's on its gradient."""
    if after.failed:
        return -math.inf
    if not math.isnan(before.loss):
        return before.loss - after.loss
    return float((before.gradient + after.gradient) @ (before.point - after.point)) / 2


def _corrected(information: Floats, secants: list[tuple[Evaluation, Evaluation]]) -> Floats:
    hessian = information
    for before, after in secants:
        step, change = after.point - before.point, after.gradient - before.gradient
        curvatures = [step @ h @ step for h in (information, before.information, after.information)]
        image = hessian @ step
        ratio = (step @ change) / (step @ image) if step @ image > 0 else 0
        similar = max(curvatures) < _SIMILAR * min(curvatures)
        if similar and 1 / _MOST_CORRECTION < ratio < _MOST_CORRECTION:
            gained, lost = np.outer(change, change), np.outer(image, image)
            hessian = hessian + gained / (step @ change) - lost / (step @ image)
    return hessian


def _step(gradient: Floats, hessian: Floats, room: Floats, most: Floats) -> tuple[Floats, float]:
    """The model's least point within the room to the bounds and `most`, and what it gains."""
    low, high = np.maximum(room[0], -most), np.minimum(room[1], most)
    step, free = np.zeros(len(gradient)), low < high
    if free.any():
        # As a problem of least squares, with a unit diagonal: H = RᵀR and ‖R s + R⁻ᵀg‖.
        scales = np.sqrt(hessian.diagonal()[free])
        values, vectors = np.linalg.eigh(hessian[np.ix_(free, free)] / np.outer(scales, scales))
        roots = np.sqrt(np.maximum(values, _JITTER))
        right = -(gradient[free] / scales) @ vectors / roots
        box = low[free] * scales, high[free] * scales
        step[free] = scipy.optimize.lsq_linear((vectors * roots).T, right, box, "bvls").x / scales
    return step, float(-step @ (gradient + hessian @ step / 2))
