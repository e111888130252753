"""Draws of a Gaussian process with mean 0, before and after conditioning on data.

A conditional draw is the error that kriging makes on an unconditional one, which is Matheron's
rule: draw the field f at the targets together with noisy values y at the points, and take

    f(t) - (the prediction at t from y).

That has the posterior covariance, the trend's part included. Few targets take a factorisation of
their covariance instead. linalg/_sample.py has the unconditional draws, and explains their nugget.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from .._errors import ConvergenceWarning
from .._warn import warn
from ..interop._placement import Floats
from ..linalg._sample import NUGGET_SHARE, draw, draw_densely
from ._fit import LOOSEST_TOL
from ._local_kriging import MOST_ERROR
from ._model import Model
from ._posterior import Covariance
from ._workspace import Workspace

# The error that is aimed at in the covariance. A choice: it would take 10⁶ draws to see it.
_RTOL = 1e-3

# The rest are choices, not calibrations.
# A row's error of compression as a share of the nugget. More risks an indefinite matrix.
_COMPRESSION_SHARE = 0.05
# The targets whose variances stand for all, and the quantile of those that counts as low.
_TYPICAL_TARGETS, _LOW = 64, 0.1
# The most targets whose covariance is factorised if that is cheap, and if nothing else is accurate.
_FEW_TARGETS, _MOST_TARGETS = 2000, 6000
# The setup of draws at all points is taken to cost so many solves.
_SETUP_SOLVES = 10
# The tightest compression that is worth trying.
_TIGHTEST_TOL = 1e-13


def prior_draws(model: Model, count: int, random: np.random.Generator) -> Floats:
    """At the model's points, with its shift for noise."""
    workspace = Workspace(model)
    variance = float(workspace.model.diagonal(model.x).max())
    if not variance:
        return np.zeros((len(model.x), count))
    if workspace.is_dense:
        values = draw_densely(workspace.model.dense(), count, random, _RTOL * variance)
    else:
        values = _draw(workspace, count, random, NUGGET_SHARE * _RTOL * variance, variance, [])
    draws: Floats = values * workspace.unit**0.5
    return draws


def posterior_draws(
    covariance: Covariance,
    targets: Floats,
    count: int,
    random: np.random.Generator,
    rtol: float,
    cures: list[str],
) -> Floats:
    """`rtol` is that of the fits."""
    model, m = covariance.model, len(targets)

    def from_covariance(solves: float) -> Floats | None:
        if (matrix := covariance.between(targets, cures, solves)) is None:
            return None
        # It has warned of any variance that rounding has swamped, so only a bad kernel fails here.
        variance = max(model.diagonal(targets).max(), matrix.max())  # a trend may add to the prior
        return draw_densely(matrix, count, random, _RTOL * variance)

    # Matheron's rule takes two solves a draw, after its setup.
    if m <= _FEW_TARGETS and (draws := from_covariance(2 * count + _SETUP_SOLVES)) is not None:
        return draws
    joint = Workspace(
        replace(model, x=np.r_[targets, model.x], shift=np.r_[np.zeros(m), model.shift])
    )
    scale = _least_variance(covariance, targets)
    least_nugget = _TIGHTEST_TOL * joint.row_norm / _COMPRESSION_SHARE
    too_fine = least_nugget > MOST_ERROR / 2 * scale
    if too_fine and m <= _MOST_TARGETS and (draws := from_covariance(math.inf)) is not None:
        return draws
    nugget = max(_RTOL * scale, least_nugget)
    values = _draw(joint, count, random, nugget, scale, cures) * joint.unit**0.5
    fit, coefficients = covariance.fit(values[m:], rtol)
    fit.warn(cures)
    errors: Floats = values[:m] - covariance.mean(targets, fit.weights, coefficients, fit.tol)
    return errors


def _least_variance(covariance: Covariance, targets: Floats) -> float:
    """What the nugget must be small beside, in the workspace's units.

    That is a low posterior variance, and the variance of a datum given all others: kriging relies
    on detail of that size.
    """
    workspace = covariance.workspace
    chosen = np.random.default_rng(0).permutation(len(targets))[:_TYPICAL_TARGETS]
    variances = covariance.variances(targets[chosen], None)
    typical = np.quantile(variances[variances > 0], _LOW) if variances.any() else np.inf
    return float(min(typical, workspace.inverse_root**-2))


def _draw(
    workspace: Workspace,
    count: int,
    random: np.random.Generator,
    nugget: float,
    scale: float,
    cures: list[str],
) -> Floats:
    """Warns unless the error of the covariance is small beside the variance `scale`."""
    model = workspace.model
    matrix = workspace.matrix(min(_COMPRESSION_SHARE * nugget / workspace.row_norm, LOOSEST_TOL))
    values, error, converged = draw(
        matrix, model.shift, count, random, nugget, _RTOL, model.progress
    )
    if not converged:
        cause = "the iteration has not converged, so the draws' covariance may be wrong"
        warn(cause, [*cures, "draw at fewer points"], ConvergenceWarning)
    elif error > MOST_ERROR / 2 * scale:
        cause = (
            f"the draws' covariance may err by {error * workspace.unit:.2g} in the kernel's units, "
            f"beside variances of {scale * workspace.unit:.2g}"
        )
        warn(cause, [*cures, "draw at fewer points"], ConvergenceWarning)
    return values
