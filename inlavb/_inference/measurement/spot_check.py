"""A cheap approximation's p(θ | y), tilted to match a better one's gradients at a few points that span it.

Laplace's bias grows with a term's sd, so it can be slight at the mode of θ and large in the tail that ends an interval.
"""

import numpy as np

from inlavb._inference.conditional.approximation import Approximation
from inlavb._inference.hyper.weighted_points import Integration
from inlavb._inference.measurement.placement import choose_points
from inlavb._inference.measurement.tilt import fit_tilt, tilted
from inlavb._inference.parallel.runner import Runner


def spot_checked(integration: Integration, better: Approximation, runner: Runner, count: int) -> Integration | None:
    """None if the better approximation fails at too many of the points."""
    placement = choose_points(integration, count, better.model)
    own = [integration.points[place] for place in placement.places]
    theta = integration.theta[placement.places]
    others = runner.evaluate(better, theta, own)
    good = np.array([not point.problem for point in others])
    if placement.shares @ good < 0.9:
        return None
    slope_errors = np.array([other.gradient - point.gradient for other, point in zip(others, own)])
    tilt = fit_tilt(integration.marginals, theta[good], placement.shares[good], slope_errors[None, good])
    return tilted(integration, tilt, np.random.default_rng(runner.seed))
