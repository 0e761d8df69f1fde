"""Integration over the hyperparameters on a grid whose values the user gives for some of them.

Every point of the user's grid is evaluated. Each other hyperparameter gets an evenly spaced axis with no end, along
which points are added until they carry no mass, so that it is integrated out at each of the user's points.
"""

from collections.abc import Iterable
from itertools import product
from math import prod

import numpy as np

from inlavb._distributions.marginal import marginal_from_logs
from inlavb._errors import InlavbError
from inlavb._inference.conditional.approximation import Approximation, Conditional
from inlavb._inference.hyper.search import Peak
from inlavb._inference.hyper.weighted_points import Integration, edge_finding
from inlavb._inference.parallel.runner import Runner
from inlavb._machine import memory_limit
from inlavb._types import Array

_MOST_POINTS = 200_000
_DROP = 10.0  # In log density, below which a point's neighbours are not needed.
_REACH = 60  # Steps each way along an automatic axis.
_AT_ONCE = 2048


class Grid:
    def __init__(self, approximation: Approximation, runner: Runner, peak: Peak, given: dict[int, Array]) -> None:
        self.approximation, self.runner, self.peak, self.given = approximation, runner, peak, given
        self.names, centre = approximation.model.hypers.names, peak.point.theta
        self.steps = np.minimum(np.diag(peak.curvature) ** -0.5, 0.6)
        self.axes = [
            given.get(axis, centre[axis] + step * np.arange(-_REACH, _REACH + 1))
            for axis, step in enumerate(self.steps)
        ]
        self.widths = [np.diff(np.r_[axis[0], (axis[1:] + axis[:-1]) / 2, axis[-1]]) for axis in self.axes]
        self.others = [axis for axis in range(len(centre)) if axis not in given]
        self.limit = int(min(_MOST_POINTS, memory_limit() / (8 * 8 * len(approximation.model.pattern))))
        self.logs: dict[tuple, float] = {}
        self.points: dict[tuple, Conditional] = {}  # Only those that may carry mass.
        self.problems: dict[tuple, str] = {}
        self.top = -np.inf

    def _require_room(self, count: int) -> None:
        if count > self.limit:
            raise InlavbError(
                f"INFVB's grid needs at least {count:,} points, counting the hyperparameters that it leaves out, and "
                f"the limit for this model is {self.limit:,}. Give fewer values, or leave grid= out."
            )

    def _at(self, tables: list[Array], indices: Array) -> Array:
        return np.column_stack([table[column] for table, column in zip(tables, indices.T)])

    def _evaluate(self, sources: dict[tuple, Conditional]) -> None:
        self._require_room(len(self.logs) + len(sources))
        pending = list(sources)
        for some in (pending[start : start + _AT_ONCE] for start in range(0, len(pending), _AT_ONCE)):
            theta = self._at(self.axes, np.array(some))
            found = self.runner.evaluate(self.approximation, theta, [sources[index] for index in some])
            self.top = max(self.top, *(point.log_density for point in found))
            for index, point in zip(some, found):
                self.logs[index] = point.log_density
                if point.problem:
                    self.problems[index] = point.problem
                elif point.log_density > self.top - 2 * _DROP:
                    self.points[index] = point

    def seed(self) -> None:
        """The user's points, with the other hyperparameters at a guess of their conditional mode."""
        given, others, curvature = list(self.given), self.others, self.peak.curvature
        self._require_room(prod(len(self.axes[axis]) for axis in given))
        ranges = [range(len(axis)) if place in given else [_REACH] for place, axis in enumerate(self.axes)]
        indices = np.array(list(product(*ranges)))
        if others:
            offsets = (self._at(self.axes, indices) - self.peak.point.theta)[:, given]
            shifts = np.linalg.solve(curvature[np.ix_(others, others)], -curvature[np.ix_(others, given)] @ offsets.T)
            indices[:, others] += np.rint(np.clip(shifts.T / self.steps[others], -_REACH / 3, _REACH / 3)).astype(int)
        self._evaluate(dict.fromkeys(map(tuple, indices.tolist()), self.peak.point))
        if not self.points:
            problem = next(iter(self.problems.values()))
            raise InlavbError(f"The fit failed at every point of INFVB's grid: {problem} Or leave grid= out.")

    def _neighbours(self, index: tuple) -> Iterable[tuple]:
        for axis, step in product(range(len(index)), (-1, 1)):
            if 0 <= index[axis] + step < len(self.axes[axis]):
                yield (*index[:axis], index[axis] + step, *index[axis + 1 :])

    def _heavy(self, indices: Iterable[tuple], drop: float) -> list[tuple]:
        return [index for index in indices if self.logs.get(index, -np.inf) > self.top - drop]

    def fill(self) -> None:
        new = list(self.logs)
        while sources := {
            near: self.points[index]
            for index in self._heavy(new, _DROP)
            for near in self._neighbours(index)
            if near not in self.logs
        }:
            self._evaluate(sources)
            new = list(sources)

    def result(self) -> Integration:
        indices = np.array([index for index in self.logs if index not in self.problems])
        logs = np.array([self.logs[index] for index in map(tuple, indices.tolist())])
        logs += np.log(self._at(self.widths, indices)).sum(axis=1)
        total = np.logaddexp.reduce(logs)
        marginals, findings = [], []
        for axis, (values, widths) in enumerate(zip(self.axes, self.widths)):
            masses = np.full(len(values), -np.inf)
            np.logaddexp.at(masses, indices[:, axis], logs - total)
            known = np.isfinite(masses)
            marginals.append(marginal_from_logs(values[known], (masses - np.log(widths))[known]))
            findings += self._findings(axis, np.exp(masses))
        failed = [index for index in self.problems if self._heavy(self._neighbours(index), 4)]
        if failed:
            where = self.approximation.model.hypers.describe(self._at(self.axes, np.array(failed[:1]))[0])
            findings.append(
                f"{len(failed):,} points of INFVB's grid that may carry mass are left out. At {where}, "
                f"{self.problems[failed[0]]}"
            )
        weights = dict(zip(map(tuple, indices.tolist()), np.exp(logs - total)))
        kept = np.array([weights[index] for index in self.points])
        description = f"a grid of {len(self.logs):,} points"
        return Integration(list(self.points.values()), kept, marginals, float(total), description, findings)

    def _findings(self, axis: int, masses: Array) -> list[str]:
        name, values, density = self.names[axis], self.axes[axis], masses / self.widths[axis]
        lost, findings = 0.0, []
        for edge, inner in ((0, 1), (-1, -2)):
            # Carry the density on at the rate at which it falls, or across the grid's own span if it does not fall.
            fall = np.log((density[inner] + 1e-300) / (density[edge] + 1e-300)) / abs(values[edge] - values[inner])
            lost += density[edge] / max(fall, 1 / np.ptp(values))
        share = lost / (1 + lost)
        if share > 0.01 and axis in self.given:
            findings.append(
                f"The edge of INFVB's grid for {name!r} carries mass: {share:.0%} or so of its posterior is cut off. "
                "Widen the grid, or leave grid= out."
            )
        elif share > 0.01:
            findings.append(edge_finding(name, share, ""))
        if np.sort(masses)[-2:].sum() > 0.9:
            findings.append(
                f"INFVB's grid is too coarse for {name!r}: two values hold over 90% of its posterior. Give closer "
                "values, or leave grid= out."
            )
        return findings


def integrate_on_grid(approximation: Approximation, runner: Runner, peak: Peak, given: dict[int, Array]) -> Integration:
    """`given` holds increasing values of θ for some of its coordinates."""
    grid = Grid(approximation, runner, peak, given)
    grid.seed()
    grid.fill()
    return grid.result()
