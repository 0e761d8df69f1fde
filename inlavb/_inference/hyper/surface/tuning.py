"""The shape of a Gaussian process at the mode of its posterior, approached a few steps at a time as points come in."""

import numpy as np

from inlavb._inference.hyper.curvature import update_curvature
from inlavb._inference.hyper.surface.covariance import Covariance, Known
from inlavb._inference.hyper.surface.shape import Shape

_LEAST_NUMBERS = 240  # Of the latest points, from which the shape is learnt. The cost grows with their cube.
_LEAST_SHARE = 0.45  # Of all the points.
_FIRST_STEPS = 12
_LATER_STEPS = 6
_FIRST_CURVATURE = 30.0
_LONGEST_STEP = 1.0  # In the expected sds.
_SLIGHT_RISE = 0.3  # In the log posterior.


class Tuner:
    """BFGS, whose curvature is kept from one set of points to the next."""

    def __init__(self, size: int) -> None:
        self.shape = Shape.usual(size)
        self._curvature = _FIRST_CURVATURE * np.eye(len(self.shape.standard))
        self._least_points = _LEAST_NUMBERS // (size + 1)

    def improve(self, known: Known) -> Shape:
        known = known.take(slice(-max(self._least_points, int(_LEAST_SHARE * len(known.values))), None))
        covariance = Covariance(self.shape, known)
        height = _log_posterior(covariance)
        if not np.isfinite(height):
            return self.shape
        gradient = covariance.gradient() - self.shape.standard
        reach = _LONGEST_STEP
        steps = _LATER_STEPS if self.shape.standard.any() else _FIRST_STEPS
        for _ in range(steps):
            step = np.linalg.solve(self._curvature, gradient)
            if gradient @ step < 2 * _SLIGHT_RISE:
                break
            step *= min(1, reach / np.abs(step).max())
            trial = Covariance(Shape(self.shape.standard + step), known)
            rise = _log_posterior(trial) - height
            if np.isfinite(rise):
                found = trial.gradient() - trial.shape.standard
                self._curvature = update_curvature(self._curvature, step, gradient - found)
            if rise > 0:
                self.shape = trial.shape
                height += rise
                gradient = found
                reach = min(2 * reach, _LONGEST_STEP)
            else:
                reach = np.abs(step).max() / 2
        return self.shape


def _log_posterior(covariance: Covariance) -> float:
    return covariance.log_likelihood() - float(covariance.shape.standard @ covariance.shape.standard) / 2
