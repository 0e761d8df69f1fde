"""A lattice that grows from the mode until its edges carry no mass.

    ∫ f(θ) p(θ | y) dθ ≈ Σₖ f(θₖ) p(θₖ | y) volumeₖ

This is the grid of Rue, Martino and Chopin (2009, section 3.1), with two changes. Gradients predict which new points
matter, and the spacing is halved along any axis that it fails to resolve.
"""

from collections.abc import Sequence
from dataclasses import replace
from itertools import product
from typing import NamedTuple

import numpy as np

from inlavb._inference.conditional.approximation import Approximation, Conditional
from inlavb._inference.hyper.lattice.frontier import Frontier, find_frontier
from inlavb._inference.hyper.lattice.geometry import WARP, Geometry, Table, unwarp
from inlavb._inference.hyper.lattice.marginals import lattice_marginals
from inlavb._inference.hyper.lattice.roughness import roughness
from inlavb._inference.hyper.search import Peak
from inlavb._inference.hyper.weighted_points import Integration, edge_finding
from inlavb._inference.parallel.runner import Runner
from inlavb._inference.thresholds import DEFAULT
from inlavb._machine import memory_limit
from inlavb._types import Array

_REACH = 40.0  # In spans of θ, from the mode.
_LONGEST_AXIS = 1.5  # In spans. A plateau's curvature says nothing of where it ends.
_PLATEAU = 1.0  # An sd, in spans. So wide a posterior has thin or bent tails, whose roughness its bulk hides.
_PLATEAU_TOLERANCE = 0.02
_MOST_ON_A_PLATEAU = 3e6  # Nanoseconds a point.
_CHEAP_ROUND = 9e5  # Nanoseconds a point, below which a round of evaluations costs more than its points do.
_LONG_STRIDES = 3e6  # The same on a line, where a round has only two points.
_MOST_POINTS = 6000
_SURELY_NEEDED = 10.0  # A squared distance in z.
_WIDEST_AT_A_MODE = 2.2  # A spacing, in that mode's own sds.
_GROWTH = 2.2  # Of the number of points, when one spacing is halved.
_NOTABLE_LOSS = 0.01  # Of the posterior's mass.
_TOO_ROUGH = 0.6


class Effort(NamedTuple):
    """For points of up to `work` nanoseconds. The dearer they are, the more a smaller lattice is worth its error."""

    work: float
    steps: tuple[float, float, float]  # For one hyperparameter, two, and more.
    drops: tuple[float, float]  # How far down the log density is followed, for one and more.
    tolerance: float  # Of roughness.
    widest: float  # A spacing, in spans. The log of an sd that may be 0 is wide, but ends in a cliff.


_EFFORTS = (
    Effort(1e5, (1.0, 1.0, 1.35), (7.5, 6.3), 0.035, 1.1),
    Effort(3e5, (1.0, 1.35, 1.35), (7.5, 6.3), 0.035, 1.1),
    Effort(1e7, (1.0, 1.35, 1.55), (7.5, 6.3), 0.1, 1.1),
    Effort(1e8, (1.0, 1.35, 1.65), (7.5, 5.3), 0.1, np.inf),
    Effort(np.inf, (1.55, 1.55, 1.65), (5.3, 5.3), 0.1, np.inf),
)


def integrate_on_lattice(approximation: Approximation, runner: Runner, peaks: Sequence[Peak]) -> Integration:
    lattice = Lattice(approximation, runner, peaks[0])
    lattice.seed(peaks[1:])
    lattice.begin()
    lattice.fill()
    errors = lattice.refine()
    return lattice.result(errors)


class Lattice:
    def __init__(self, approximation: Approximation, runner: Runner, peak: Peak) -> None:
        self.approximation = approximation
        self.runner = runner
        self.model = model = approximation.model
        self.size = size = model.hypers.size
        self.cheap = approximation.work < _CHEAP_ROUND
        effort = next(effort for effort in _EFFORTS if approximation.work < effort.work)
        self.tolerance = effort.tolerance
        self.drop = size / 2 + effort.drops[min(size, 2) - 1]
        affordable = min(DEFAULT.integration_work / approximation.work, memory_limit() / (64 * len(model.pattern)))
        self.budget = int(np.clip(affordable, 25 * 3 ** (size - 1), _MOST_POINTS))

        # The widest coordinate is the likeliest to have a long tail, so it gets an axis to itself.
        covariance = np.linalg.inv(peak.curvature)
        order = np.argsort(np.diag(covariance), kind="stable")
        axes = np.linalg.cholesky(covariance[np.ix_(order, order)])[np.argsort(order)]
        step = effort.steps[min(size, 3) - 1]
        lengths = np.abs(axes / model.hypers.spans[:, None]).max(axis=0)
        axes *= np.minimum(1, min(_LONGEST_AXIS, effort.widest / step) / lengths)
        if lengths.max() > _PLATEAU and approximation.work < _MOST_ON_A_PLATEAU:
            self.tolerance = _PLATEAU_TOLERANCE
        self.names = [model.hypers.names[coordinate] for coordinate in order]
        self.geometry = Geometry(peak.point.theta, axes, np.full(size, step))
        self.points: dict[tuple, Conditional] = {(0,) * size: peak.point}

        self.moves = np.array([move for move in product((-1, 0, 1), repeat=size) if any(move)])
        # A tail is followed several steps at a time. Across several axes, such guesses would mostly be wasted.
        longest = 3 if size == 1 and approximation.work < _LONG_STRIDES else 2 if size == 2 and self.cheap else 1
        for length in range(2, longest + 1):
            self.moves = np.r_[self.moves, length * np.eye(size, dtype=int), -length * np.eye(size, dtype=int)]

    @property
    def table(self) -> Table:
        return Table.of(self.geometry, self.points)

    def seed(self, peaks: Sequence[Peak]) -> None:
        """Start from other modes too, on a lattice fine enough to resolve them."""
        axes = self.geometry.axes
        places = [np.linalg.solve(axes, peak.point.theta - self.geometry.centre) for peak in peaks]
        for peak, z in zip(peaks, places):
            stiffness = np.sqrt(np.diag(axes.T @ peak.curvature @ axes)) * np.hypot(1, WARP * z)
            for _ in range(4):
                self._halve(self.geometry.steps * stiffness > _WIDEST_AT_A_MODE)
        for peak, z in zip(peaks, places):
            nearest = np.rint(unwarp(z) / self.geometry.steps).astype(int)
            self._evaluate(nearest[None], [peak.point])

    def begin(self) -> None:
        """Where a round costs more than its points do, take at once all that a normal posterior would surely need."""
        if not self.cheap or len(self.points) > 1:
            return
        indices = np.array(list(product(range(-3, 4), repeat=self.size)))
        squares = np.sum(self.geometry.z(indices) ** 2, axis=1)
        indices = indices[(squares > 0) & (squares < _SURELY_NEEDED)]
        self._evaluate(indices, [self.points[(0,) * self.size]] * len(indices))

    def fill(self) -> None:
        """Add the frontier, round after round, until it carries no mass or the budget is spent."""
        while len(self.points) < self.budget:
            table = self.table
            frontier = self._untried(find_frontier(table, self.moves, self.drop))
            # A few last points at the very edge are not worth a round.
            few = len(frontier.indices) <= 2 * self.size
            if few and np.exp(frontier.guesses + self.drop).sum() < 5 * self.size - 4:
                return
            if len(self.points) == 1 and not self.cheap and not self.model.quadratic:
                # The axes come first, so that other points have slopes to start from.
                frontier = frontier.take(np.flatnonzero(np.abs(frontier.indices).sum(axis=1) == 1))
            room = self.budget - len(self.points)
            self._evaluate(frontier.indices[:room], frontier.sources[:room])

    def refine(self) -> Array:
        """Halve the spacing where it is too wide and the budget allows. Return the roughness that remains."""
        for _ in range(4 * self.size):
            errors = roughness(self.model, self.table)
            if errors.max() < self.tolerance or _GROWTH * len(self.points) > self.budget:
                break
            self._halve(errors == errors.max())
            self.fill()
        return errors

    def result(self, errors: Array) -> Integration:
        table = self.table
        steps = self.geometry.steps
        lost, findings = self._lost_mass(table)
        if errors.max() > _TOO_ROUGH:
            findings.append(
                f"The integration is too coarse for the posterior of {self.names[np.argmax(errors)]!r}, which is far "
                "from normal. Give it a tighter prior, or compare with method='mcmc'."
            )
        return Integration(
            points=table.points,
            weights=table.weights,
            marginals=lattice_marginals(table),
            log_evidence=float(table.log_total + np.linalg.slogdet(self.geometry.axes)[1]),
            description=f"a lattice of {len(self.points):,} points",
            findings=findings,
            error=float(0.01 * steps.max() ** self.size + errors.max() / 4 + 8 * lost),
            spacing=steps.min(),
        )

    def _lost_mass(self, table: Table) -> tuple[float, list[str]]:
        """The share of the posterior just beyond the edge, and a finding if it is notable."""
        # Along the axes only: the best of many diagonal guesses at a point is far too high.
        beyond = find_frontier(table, self.moves[np.abs(self.moves).sum(axis=1) == 1], self.drop)
        # Beside a point that rounding error has failed, a gradient is noise, so no rise is taken on trust.
        level = np.array([source.log_density for source in beyond.sources]) + self.geometry.log_volumes(beyond.indices)
        lost = np.exp(np.minimum(beyond.guesses + table.log_masses.max(), level) - table.log_total)
        if lost.sum() <= _NOTABLE_LOSS:
            return lost.sum(), []
        axis = np.argmax(lost @ np.abs(self.geometry.z(beyond.indices)))
        failed = self.points.get(tuple(beyond.indices[0].tolist()))
        return lost.sum(), [edge_finding(self.names[axis], lost.sum(), failed.problem if failed else "")]

    def _untried(self, frontier: Frontier) -> Frontier:
        """Less the points that have failed, or lie out of reach."""
        new = np.array([index not in self.points for index in map(tuple, frontier.indices.tolist())], dtype=bool)
        distances = np.abs(self.geometry.offsets(frontier.indices) / self.model.hypers.spans).max(axis=1, initial=0)
        return frontier.take(np.flatnonzero(new & (distances < _REACH)))

    def _evaluate(self, indices: Array, starts: Sequence[Conditional]) -> None:
        theta = self.geometry.centre + self.geometry.offsets(indices)
        found = self.runner.evaluate(self.approximation, theta, starts)
        self.points.update(zip(map(tuple, indices.tolist()), found))

    def _halve(self, axes: Array) -> None:
        factors = 1 + axes
        self.geometry = replace(self.geometry, steps=self.geometry.steps / factors)
        self.points = {tuple(np.multiply(index, factors).tolist()): point for index, point in self.points.items()}
