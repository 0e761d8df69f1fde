"""The result of integrating over the hyperparameters: p(x | y) ≈ Σ weightₖ · p(x | θₖ, y)."""

from dataclasses import dataclass, field

import numpy as np
from scipy import special

from inlavb._distributions.marginal import Marginal
from inlavb._inference.conditional.approximation import Conditional
from inlavb._inference.hyper.pairing import nearby_owners
from inlavb._types import Array

_NEGLIGIBLE = 1e-4  # The total weight of the points that are left out of mixtures.
_RIDGE = 0.05  # It keeps a tilt finite where few points cannot meet all the means.
_TILT_STEPS = 8
_LONGEST_TILT = 2  # The most that one step may change a log weight.
_FEWEST_RANKED = 20_000  # Draws, so that their ranks are smooth levels however few are asked for.
_BLUR = 0.25  # The noise that spreads draws between the points, in θ's sds. It has θ's own correlations.
_JITTER = 1e-3  # In θ's sds. It breaks the ties that remain.
_OVERLAP = 0.6  # The least sd of components, in their spacings, at which a mixture shows no lumps.


@dataclass
class Integration:
    """Weighted points, the marginal of each coordinate of θ, and reasons to distrust them."""

    points: list[Conditional]
    weights: Array
    marginals: list[Marginal]
    log_evidence: float
    description: str
    findings: list[str] = field(default_factory=list)
    spacing: float = field(default=0.3, kw_only=True)  # Between points, in θ's sds, where they are closest.
    error: float = 0.1  # A rough figure for the rule, in posterior sds.
    joint: Array | None = field(default=None, kw_only=True)  # Draws of θ, where the points are too few to span it.

    def __post_init__(self) -> None:
        order = np.argsort(self.weights, kind="stable")
        kept = np.sort(order[np.cumsum(self.weights[order]) > _NEGLIGIBLE * self.weights.sum()])
        self.points = [self.points[index] for index in kept]
        self.weights = self.weights[kept] / self.weights[kept].sum()
        self.theta = np.array([point.theta for point in self.points])

    def draw_theta(self, count: int, generator: np.random.Generator) -> Array:
        if self.joint is None:
            return self.draw(count, generator)[1]
        return self.joint[np.resize(generator.permutation(len(self.joint)), count)]

    def draw(self, count: int, generator: np.random.Generator, tied: Array | None = None) -> tuple[Array, Array]:
        """Draws of a point, each with a θ near it. These θ follow the smooth marginals, not the lattice.

        The `tied` coordinates follow their joint posterior too, and so lie further from their points.
        """
        total = max(count, _FEWEST_RANKED)
        owners = generator.choice(len(self.weights), total, p=self.weights)
        together = None
        if self.joint is not None and tied is not None and tied.any():
            together = self.draw_theta(count, generator)[:, tied]
            owners[:count] = nearby_owners(together, self.joint[:, tied], self.theta[:, tied], self.weights, generator)
        theta = self.theta[owners]
        theta = theta + _BLUR * (generator.permutation(theta) - self.weights @ self.theta)
        theta += _JITTER * theta.std(axis=0) * generator.standard_normal(theta.shape)

        ranks = np.empty((count, theta.shape[1]))
        for own, column in zip(ranks.T, theta.T):
            order = np.argsort(column[:count])
            own[order] = np.searchsorted(np.sort(column), column[order])
        levels = (ranks + generator.random((count, 1))) / total
        draws = levels.copy()
        for coordinate, marginal in enumerate(self.marginals):
            draws[:, coordinate] = marginal.quantile(levels[:, coordinate])
        if together is not None:
            draws[:, tied] = together
        return owners[:count], draws


def overlap(weights: Array, spacing: float, mean: Array, sd: Array) -> None:
    """Where θ all but decides a target, widen its components until they overlap, keeping the mixture's mean and sd."""
    centre = weights @ mean
    between = np.einsum("k,kj,kj->j", weights, mean, mean) - centre**2
    within = np.einsum("k,kj,kj->j", weights, sd, sd)
    extra = (_OVERLAP * spacing) ** 2 * between - within
    lumpy = np.flatnonzero((extra > 0) & (between > 1e-12 * centre**2))
    if not len(lumpy):
        return
    shrinkage = np.sqrt(1 - extra[lumpy] / between[lumpy])
    mean[:, lumpy] = centre[lumpy] + shrinkage * (mean[:, lumpy] - centre[lumpy])
    sd[:, lumpy] = np.sqrt(sd[:, lumpy] ** 2 + extra[lumpy])


def edge_finding(name: str, mass: float, problem: str) -> str:
    cause = f" There, {problem}" if problem else ""
    return (
        f"About {min(mass, 1):.0%} of the posterior of {name!r} may lie beyond the edge of the integration, so its "
        f"tail is cut short.{cause} Give it a tighter prior, or compare with method='mcmc'."
    )


def calibrate(weights: Array, features: Array, wanted: Array) -> Array:
    """Tilt the weights so that the features have the wanted means, which removes most of the sampling error.

    The new weights are proportional to weight · exp(tiltᵀ feature). Newton's method solves gap + ridge · tilt = 0,
    where the gap is their mean feature less the wanted one.
    """
    centred = features - wanted
    logs = np.log(weights + 1e-300)
    tilt = np.zeros(len(wanted))
    for _ in range(_TILT_STEPS):
        weights = special.softmax(logs + centred @ tilt)
        gap = weights @ centred
        spread = (centred.T * weights) @ centred - np.outer(gap, gap)
        step = np.linalg.solve(spread + _RIDGE * np.eye(len(tilt)), gap + _RIDGE * tilt)
        tilt -= step / max(1, np.abs(centred @ step).max() / _LONGEST_TILT)
    return special.softmax(logs + centred @ tilt)
