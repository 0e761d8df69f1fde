"""Integration over a few hyperparameters, on a lattice that grows until its edges carry no mass.

The lattice is rectangular in z, where θ = mode + axes · z and the posterior is about standard normal. Its spacing
widens away from the mode, so that a long tail takes few points, and is halved along any axis that it fails to
resolve. Gradients predict which new points matter, and give a cubic interpolant for the marginals.
"""

from collections.abc import Sequence
from dataclasses import replace
from itertools import product
from typing import NamedTuple

import numpy as np

from inlavb._distributions.marginal import Marginal, marginal_from_logs
from inlavb._inference.conditional.approximation import Approximation, Conditional
from inlavb._inference.hyper.interpolant import WARP, Interpolant, unwarp, warp
from inlavb._inference.hyper.search import Peak
from inlavb._inference.hyper.weighted_points import Integration, edge_finding
from inlavb._inference.parallel.runner import Runner
from inlavb._machine import memory_limit
from inlavb._types import Array

_REACH = 40.0  # In θ, from the mode.
_CHEAP_ROUND = 9e5  # Nanoseconds a point, below which a round of evaluations costs more than its points do.
_SLICES = 33


class Effort(NamedTuple):
    """For points of up to `work` nanoseconds. The dearer they are, the more a smaller lattice is worth its error."""

    work: float
    steps: tuple[float, float, float]  # For one hyperparameter, two, and more.
    drops: tuple[float, float]  # How far down the log density is followed, for one and more.
    tolerance: float  # Of roughness.


_EFFORTS = (
    Effort(1e5, (1.0, 1.0, 1.35), (7.5, 6.3), 0.035),
    Effort(3e5, (1.0, 1.35, 1.35), (7.5, 6.3), 0.035),
    Effort(1e7, (1.0, 1.35, 1.55), (7.5, 6.3), 0.1),
    Effort(1e8, (1.0, 1.35, 1.65), (7.5, 5.3), 0.1),
    Effort(np.inf, (1.55, 1.55, 1.65), (5.3, 5.3), 0.1),
)


def _keys(indices: Array) -> Array:
    return (indices + 16384) @ 32768 ** np.arange(indices.shape[1])


def _distinct(indices: Array) -> Array:
    return indices[np.unique(_keys(indices), return_index=True)[1]]


def _ripple(square: Array) -> Array:
    """The relative ripple in a sum of normal densities whose squared spacing, in sds, is `square`."""
    return 2 * np.exp(-2 * np.pi**2 / np.maximum(square, 0.1))


class Lattice:
    def __init__(self, approximation: Approximation, runner: Runner, peak: Peak) -> None:
        self.approximation, self.runner, self.centre = approximation, runner, peak.point.theta
        self.size = size = len(self.centre)
        covariance, self.spans = np.linalg.inv(peak.curvature), approximation.model.hypers.spans
        # The widest coordinate is the likeliest to have a long tail, so it gets an axis to itself.
        order = np.argsort(np.diag(covariance), kind="stable")
        self.axes = np.linalg.cholesky(covariance[np.ix_(order, order)])[np.argsort(order)]
        self.axes *= np.minimum(1, 1.5 / np.abs(self.axes / self.spans[:, None]).max(axis=0))
        self.names = [approximation.model.hypers.names[coordinate] for coordinate in order]
        effort = next(effort for effort in _EFFORTS if approximation.work < effort.work)
        self.steps, self.tolerance = np.full(size, effort.steps[min(size, 3) - 1]), effort.tolerance
        self.drop, self.cheap = size / 2 + effort.drops[min(size, 2) - 1], approximation.work < _CHEAP_ROUND
        affordable = min(2e10 / approximation.work, memory_limit() / (64 * len(approximation.model.pattern)))
        self.budget = int(np.clip(affordable, 25 * 3 ** (size - 1), 6000))
        self.points: dict[tuple, Conditional] = {(0,) * size: peak.point}
        self.moves = np.array([move for move in product((-1, 0, 1), repeat=size) if any(move)])
        if size < 3 and self.cheap:  # A tail is followed two steps at a time.
            self.moves = np.r_[self.moves, 2 * np.eye(size, dtype=int), -2 * np.eye(size, dtype=int)]

    def _z(self, indices: Array) -> Array:
        return warp(indices * self.steps)

    def _log_volumes(self, indices: Array) -> Array:
        return np.log(self.steps * np.cosh(WARP * indices * self.steps)).sum(axis=-1)

    def _table(self) -> tuple[list[Conditional], Array, Array, Array]:
        """The points that did not fail: their indices, log densities and gradients in z."""
        good = {index: point for index, point in self.points.items() if not point.problem}
        points = list(good.values())
        slopes = np.array([point.gradient for point in points]) @ self.axes
        return points, np.array(list(good)), np.array([point.log_density for point in points]), slopes

    def _evaluate(self, indices: Array, starts: Sequence[Conditional]) -> None:
        found = self.runner.evaluate(self.approximation, self.centre + self._z(indices) @ self.axes.T, starts)
        self.points.update(zip(map(tuple, indices.tolist()), found))

    def _frontier(self, moves: Array) -> tuple[Array, Array, list[Conditional]]:
        """The missing neighbours that may matter, likeliest first: their log weights over the largest, and a source."""
        points, indices, values, slopes = self._table()
        top = np.max(values + self._log_volumes(indices))
        # Rises and volumes are sums over the axes, so they are tabulated for each axis and offset.
        offsets = np.arange(-2, 3)
        places = (indices[:, :, None] + offsets) * self.steps[:, None]
        chosen = (moves[:, :, None] == offsets).reshape(len(moves), -1).T.astype(float)
        z = warp(places)
        rise = (slopes[:, :, None] * (z - z[:, :, 2:3])).reshape(len(points), -1) @ chosen
        volumes = np.log(self.steps[:, None] * np.cosh(WARP * places)).reshape(len(points), -1) @ chosen
        # A point far down a steep side says little about what lies uphill of it.
        guesses = np.minimum(rise - 0.4 * np.abs(moves) ** 1.5 @ self.steps**2, 3) + volumes + (values - top)[:, None]
        source, move = np.nonzero(guesses > -self.drop)
        keys = _keys(indices)
        near = keys[source] + (_keys(moves) - _keys(0 * moves[0:1]))[move]
        keys.sort()
        missing = np.flatnonzero(keys.take(np.searchsorted(keys, near), mode="clip") != near)
        order = missing[np.argsort(-guesses[source[missing], move[missing]], kind="stable")]
        best = order[np.sort(np.unique(near[order], return_index=True)[1])]
        source, move = source[best], move[best]
        return indices[source] + moves[move], guesses[source, move], [points[index] for index in source]

    def begin(self) -> None:
        """Where a round costs more than its points do, take at once all that a normal posterior would surely need."""
        if self.cheap and len(self.points) == 1:
            indices = np.array(list(product(range(-3, 4), repeat=self.size)))
            squares = np.sum(self._z(indices) ** 2, axis=1)
            indices = indices[(squares > 0) & (squares < 10)]
            self._evaluate(indices, [self.points[(0,) * self.size]] * len(indices))

    def fill(self) -> None:
        while len(self.points) < self.budget:
            indices, guesses, sources = self._frontier(self.moves)
            new = np.array([index not in self.points for index in map(tuple, indices.tolist())], dtype=bool)
            new = np.flatnonzero(
                new & (np.abs(self._z(indices) @ self.axes.T / self.spans).max(axis=1, initial=0) < _REACH)
            )
            # A few last points at the very edge are not worth a round.
            if len(new) <= 2 * self.size and np.exp(guesses[new] + self.drop).sum() < 5 * self.size - 4:
                return
            starts = [sources[index] for index in new]
            if not self.cheap and not self.approximation.model.quadratic:
                # Points on the axes come first, so that the others have slopes to start from.
                new = new if len(self.points) > 1 else new[np.abs(indices[new]).sum(axis=1) == 1]
                starts = self._extrapolated(indices[new], [sources[index] for index in new])
            room = self.budget - len(self.points)
            self._evaluate(indices[new][:room], starts[:room])

    def _extrapolated(self, wanted: Array, sources: list[Conditional]) -> list[Conditional]:
        """Starts from a local quadratic regression of the known modes. Its weights sum to 1, so constraints hold."""
        points, indices, _, _ = self._table()
        if len(points) <= self.size or any(len(point.state) > self.approximation.model.size for point in points):
            return sources
        first, second = np.triu_indices(self.size)
        count = min(len(points), 3 * (1 + self.size + len(first)))
        distances = np.sum(((indices - wanted[:, None]) * self.steps) ** 2, axis=2)
        nearest = np.argsort(distances, axis=1, kind="stable")[:, :count]
        gaps = (self._z(indices)[nearest] - self._z(wanted)[:, None]) / np.cosh(WARP * wanted * self.steps)[:, None]
        features = np.concatenate([np.ones((*nearest.shape, 1)), gaps, gaps[..., first] * gaps[..., second]], axis=2)
        distances = np.take_along_axis(distances, nearest, axis=1)
        weighted = features.transpose(0, 2, 1) * ((distances[:, :1] / distances) ** 2)[:, None]
        ridge = np.diag(np.r_[0, np.full(self.size, 1e-3), np.full(len(first), 1e-2)])
        shares = np.linalg.solve(weighted @ features + ridge, weighted)[:, 0]
        return [
            replace(source, state=own @ np.array([points[index].state for index in rows]))
            for source, own, rows in zip(sources, shares, nearest)
        ]

    def seed(self, peaks: Sequence[Peak]) -> None:
        """Start from other modes too, on a lattice fine enough to resolve them."""
        places = [np.linalg.solve(self.axes, peak.point.theta - self.centre) for peak in peaks]
        for peak, z in zip(peaks, places):
            stiffness = np.sqrt(np.diag(self.axes.T @ peak.curvature @ self.axes)) * np.hypot(1, WARP * z)
            for _ in range(4):
                self._halve(self.steps * stiffness > 2.2)
        for peak, z in zip(peaks, places):
            self._evaluate(np.rint(unwarp(z) / self.steps).astype(int)[None], [peak.point])

    def _halve(self, axes: Array) -> None:
        self.steps = self.steps / (1 + axes)
        self.points = {tuple(np.multiply(index, 1 + axes).tolist()): point for index, point in self.points.items()}

    def roughness(self) -> Array:
        """For each axis, the aliasing error of the sum over θ, and of the field's mixtures if they come out lumpy."""
        points, indices, values, slopes = self._table()
        weights = values + self._log_volumes(indices)
        weights = np.exp(weights - np.logaddexp.reduce(weights))
        rows = {index: row for row, index in enumerate(map(tuple, indices.tolist()))}
        model, errors = self.approximation.model, np.zeros(self.size)
        nodes = np.union1d(np.linspace(0, model.size - 1, 60).astype(int), model.coefficients[:200])
        places, named = model.pattern.diagonal[nodes], np.searchsorted(nodes, model.coefficients[:200])
        means = np.array([point.mean[nodes] for point in points])
        variances = np.array([point.covariance[places] for point in points])
        for axis in range(self.size):
            following = indices + (np.arange(self.size) == axis)
            after = np.array([rows.get(index, -1) for index in map(tuple, following.tolist())])
            before, after = np.flatnonzero(after >= 0), after[after >= 0]
            if not len(before):
                errors[axis] = 1
                continue
            width = (self._z(indices[after]) - self._z(indices[before]))[:, axis]
            bend = (slopes[before, axis] - slopes[after, axis]) * width
            # A cliff is steep only where no mass is, so it counts by how far the log density can have fallen.
            bend = np.minimum(bend, 2 * (np.abs(slopes[[before, after], axis]).min(axis=0) * width + 2) ** 2)
            shift = (means[before] - means[after]) ** 2 / np.abs((variances[before] + variances[after]) / 2 + 1e-300)
            # Once the spacing is fine, the mixtures smooth what ripple is left.
            both = np.sqrt(weights[before] * weights[after]) * (self.steps[axis] > 0.45)
            # A coefficient's density is what people plot and compare, so its ripples count for more.
            errors[axis] = max(
                (weights[before] + weights[after]) @ _ripple(bend) / 2,
                both @ _ripple(shift.max(axis=1)),
                5 * both @ _ripple(shift[:, named].max(axis=1, initial=0)),
            )
        return errors

    def refine(self) -> Array:
        """Halve the spacing where it is too wide and the budget allows. Return the roughness that remains."""
        for _ in range(4 * self.size):
            errors = self.roughness()
            if errors.max() < self.tolerance or 2.2 * len(self.points) > self.budget:
                break
            self._halve(errors == errors.max())
            self.fill()
        return errors

    def marginals(self) -> list[Marginal]:
        _, indices, values, slopes = self._table()
        interpolant = Interpolant(indices, values - values.max(), slopes, self.steps)
        return [self._marginal(interpolant, indices, coordinate) for coordinate in range(self.size)]

    def _marginal(self, interpolant: Interpolant, indices: Array, coordinate: int) -> Marginal:
        """Sum the interpolant where each slice of θ crosses a bundle of lines at half the lattice's spacing."""
        row = self.axes[coordinate]
        along = int(np.argmax(np.abs(row)))
        halves = np.array(list(product(*([0] if axis == along else [-1, 0, 1] for axis in range(self.size)))))
        across = _distinct(indices * (np.arange(self.size) != along))
        lines = _distinct((2 * across[:, None] + halves).reshape(-1, self.size)) / 2
        scale = np.linalg.norm(row)
        ends = unwarp(self._z(np.concatenate([indices + np.sign(row) / 2, indices - np.sign(row) / 2])) @ row / scale)
        slices = max(_SLICES, min(4 * _SLICES, int(2 * np.ptp(ends) / self.steps[along])))
        offsets = scale * warp(np.linspace(ends.min(), ends.max(), slices))
        z = np.repeat(self._z(lines).T[:, None], slices, axis=1)
        z[along] = (offsets[:, None] - self._z(lines) @ row) / row[along]
        density = np.exp(interpolant(z.reshape(self.size, -1)).reshape(slices, -1) + self._log_volumes(lines)).sum(
            axis=1
        )
        first, last = np.flatnonzero(density)[[0, -1]]
        kept = slice(first, last + 1)
        return marginal_from_logs(self.centre[coordinate] + offsets[kept], np.log(density[kept] + 1e-300))

    def result(self, errors: Array) -> Integration:
        points, indices, values, _ = self._table()
        weights = values + self._log_volumes(indices)
        total = np.logaddexp.reduce(weights)
        findings = []
        # Along the axes only: the best of many diagonal guesses at a point is far too high.
        missing, guesses, sources = self._frontier(self.moves[np.abs(self.moves).sum(axis=1) == 1])
        # Beside a point that rounding error has failed, a gradient is noise, so no rise is taken on trust.
        level = np.array([source.log_density for source in sources]) + self._log_volumes(missing)
        lost = np.exp(np.minimum(guesses + weights.max(), level) - total)
        if lost.sum() > 0.01:
            axis = np.argmax(lost @ np.abs(self._z(missing)))
            failed = self.points.get(tuple(missing[0].tolist()))
            findings.append(edge_finding(self.names[axis], lost.sum(), failed.problem if failed else ""))
        if errors.max() > 0.6:
            findings.append(
                f"The integration is too coarse for the posterior of {self.names[np.argmax(errors)]!r}, which is far "
                "from normal. Give it a tighter prior, or compare with method='mcmc'."
            )
        error = float(0.01 * self.steps.max() ** self.size + errors.max() / 4 + 8 * lost.sum())
        evidence = float(total + np.linalg.slogdet(self.axes)[1])
        description = f"a lattice of {len(self.points):,} points"
        return Integration(
            points,
            np.exp(weights - total),
            self.marginals(),
            evidence,
            description,
            findings,
            error,
            spacing=self.steps.min(),
        )


def integrate_on_lattice(approximation: Approximation, runner: Runner, peaks: Sequence[Peak]) -> Integration:
    lattice = Lattice(approximation, runner, peaks[0])
    lattice.seed(peaks[1:])
    lattice.begin()
    lattice.fill()
    return lattice.result(lattice.refine())
