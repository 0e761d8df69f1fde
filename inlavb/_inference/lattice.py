"""Integration over a few hyperparameters, on a lattice that grows until its edges carry no mass.

The lattice is rectangular in z, where θ = mode + axes · z and the posterior is about standard normal. Its spacing
widens away from the mode, so that a long tail takes few points, and is halved along any axis that it fails to
resolve. Gradients predict which new points matter, and give a cubic interpolant for the marginals.
"""

from collections.abc import Sequence
from itertools import product

import numpy as np

from inlavb._distributions.marginal import Marginal
from inlavb._inference.conditionals import Approximation, Conditional
from inlavb._inference.integration import Integration, edge_finding
from inlavb._inference.runner import Runner
from inlavb._inference.search import Peak
from inlavb._machine import memory_limit
from inlavb._types import Array

_WARP = 0.22
_REACH = 40.0  # In θ, from the mode.
_COSTLY = 1e8  # Nanoseconds a point, beyond which a coarser and smaller lattice is worth its slight error.
_SLICES = 49


def _warp(place: Array) -> Array:
    return np.sinh(_WARP * place) / _WARP


def _unwarp(z: Array) -> Array:
    return np.arcsinh(_WARP * z) / _WARP


class Lattice:
    def __init__(self, approximation: Approximation, runner: Runner, peak: Peak) -> None:
        self.approximation, self.runner, self.centre = approximation, runner, peak.point.theta
        self.size = size = len(self.centre)
        covariance = np.linalg.inv(peak.curvature)
        # The widest coordinate is the likeliest to have a long tail, so it gets an axis to itself.
        order = np.argsort(np.diag(covariance), kind="stable")
        self.axes = np.linalg.cholesky(covariance[np.ix_(order, order)])[np.argsort(order)]
        self.axes *= np.minimum(1, 1.5 / np.abs(self.axes).max(axis=0))
        self.names = [approximation.model.hypers.names[coordinate] for coordinate in order]
        self.costly = approximation.work > _COSTLY
        self.steps = np.full(size, 1.55 if self.costly else 1.0 if size == 1 else 1.4)
        self.drop = (4.5 if self.costly else 7.5 if size == 1 else 6.0) + size / 2
        affordable = min(2e10 / approximation.work, memory_limit() / (64 * len(approximation.model.pattern)))
        self.budget = int(np.clip(affordable, 25 * 3 ** (size - 1), 6000))
        self.points: dict[tuple, Conditional] = {(0,) * size: peak.point}
        self.moves = np.array([move for move in product((-1, 0, 1), repeat=size) if any(move)])

    def _z(self, indices: Array) -> Array:
        return _warp(indices * self.steps)

    def _log_volumes(self, indices: Array) -> Array:
        return np.log(self.steps * np.cosh(_WARP * indices * self.steps)).sum(axis=-1)

    def _table(self) -> tuple[list[Conditional], Array, Array, Array]:
        """The points that did not fail: their indices, log densities and gradients in z."""
        good = {index: point for index, point in self.points.items() if not point.problem}
        points = list(good.values())
        slopes = np.array([point.gradient for point in points]) @ self.axes
        return points, np.array(list(good)), np.array([point.log_density for point in points]), slopes

    def _evaluate(self, indices: Array, starts: Sequence[Conditional]) -> None:
        found = self.runner.evaluate(self.approximation, self.centre + self._z(indices) @ self.axes.T, starts)
        self.points.update(zip(map(tuple, indices.tolist()), found))

    def _frontier(self) -> tuple[Array, Array, list[Conditional]]:
        """The missing neighbours that may matter, likeliest first: their log weights over the largest, and a source."""
        points, indices, values, slopes = self._table()
        top = np.max(values + self._log_volumes(indices))
        near = indices[:, None] + self.moves
        rise = np.sum(slopes[:, None] * (self._z(near) - self._z(indices)[:, None]), axis=2)
        guesses = values[:, None] + rise - 0.4 * np.sum((self.moves * self.steps) ** 2, axis=1)
        # A point far down a steep side says little about what lies uphill of it.
        guesses = np.minimum(guesses, values[:, None] + 3) + self._log_volumes(near) - top
        source, move = np.nonzero(guesses > -self.drop)
        order = np.argsort(-guesses[source, move], kind="stable")
        best: dict[tuple, int] = {}
        for pair, index in zip(order, map(tuple, near[source[order], move[order]].tolist())):
            if index not in self.points or self.points[index].problem:
                best.setdefault(index, pair)
        source, move = source[list(best.values())], move[list(best.values())]
        return near[source, move], guesses[source, move], [points[index] for index in source]

    def fill(self) -> None:
        while len(self.points) < self.budget:
            indices, _, sources = self._frontier()
            new = np.array([index not in self.points for index in map(tuple, indices.tolist())], dtype=bool)
            new = np.flatnonzero(new & (np.abs(self._z(indices) @ self.axes.T).max(axis=1, initial=0) < _REACH))
            if not len(new):
                return
            new = new[: self.budget - len(self.points)]
            self._evaluate(indices[new], [sources[index] for index in new])

    def seed(self, peaks: Sequence[Peak]) -> None:
        """Start from other modes too, on a lattice fine enough to resolve them."""
        places = [np.linalg.solve(self.axes, peak.point.theta - self.centre) for peak in peaks]
        for peak, z in zip(peaks, places):
            stiffness = np.sqrt(np.diag(self.axes.T @ peak.curvature @ self.axes)) * np.hypot(1, _WARP * z)
            for _ in range(4):
                self._halve(self.steps * stiffness > 2.2)
        for peak, z in zip(peaks, places):
            self._evaluate(np.rint(_unwarp(z) / self.steps).astype(int)[None], [peak.point])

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
        # The coefficients, which come last, and a sample of the other nodes.
        nodes = np.unique(np.r_[np.linspace(0, model.size - 1, 60).astype(int), model.analysis.order[-60:]])
        means = np.array([point.mean[nodes] for point in points])
        variances = np.array([point.covariance[model.pattern.diagonal[nodes]] for point in points])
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
            for mass, square in (
                ((weights[before] + weights[after]) / 2, bend),
                (np.sqrt(weights[before] * weights[after]), shift.max(axis=1)),
            ):
                errors[axis] = max(errors[axis], mass @ (2 * np.exp(-2 * np.pi**2 / np.maximum(square, 0.1))))
        return errors

    def refine(self) -> Array:
        """Halve the spacing where it is too wide and the budget allows. Return the roughness that remains."""
        for _ in range(4 * self.size):
            errors = self.roughness()
            if errors.max() < (0.1 if self.costly else 0.025) or 2.2 * len(self.points) > self.budget:
                break
            self._halve(errors == errors.max())
            self.fill()
        return errors

    def marginals(self) -> list[Marginal]:
        _, indices, values, slopes = self._table()
        interpolant = _Interpolant(indices, values - values.max(), slopes, self.steps)
        return [self._marginal(interpolant, indices, coordinate) for coordinate in range(self.size)]

    def _marginal(self, interpolant: "_Interpolant", indices: Array, coordinate: int) -> Marginal:
        """Sum the interpolant where each slice of θ crosses a bundle of lines at half the lattice's spacing."""
        row = self.axes[coordinate]
        along = int(np.argmax(np.abs(row)))
        halves = np.array(list(product(*([0] if axis == along else [-1, 0, 1] for axis in range(self.size)))))
        across = np.unique(indices * (np.arange(self.size) != along), axis=0)
        lines = np.unique((2 * across[:, None] + halves).reshape(-1, self.size), axis=0) / 2
        scale = np.linalg.norm(row)
        ends = _unwarp(self._z(np.concatenate([indices + np.sign(row) / 2, indices - np.sign(row) / 2])) @ row / scale)
        slices = max(_SLICES, min(4 * _SLICES, int(2 * np.ptp(ends) / self.steps[along])))
        offsets = scale * _warp(np.linspace(ends.min(), ends.max(), slices))
        z = np.repeat(self._z(lines)[None], slices, axis=0)
        z[:, :, along] = (offsets[:, None] - self._z(lines) @ row) / row[along]
        density = np.exp(interpolant(z.reshape(-1, self.size)).reshape(slices, -1) + self._log_volumes(lines)).sum(
            axis=1
        )
        first, last = np.flatnonzero(density)[[0, -1]]
        kept = slice(first, last + 1)
        return Marginal._from_logs(self.centre[coordinate] + offsets[kept], np.log(density[kept] + 1e-300))

    def result(self, errors: Array) -> Integration:
        points, indices, values, _ = self._table()
        weights = values + self._log_volumes(indices)
        total = np.logaddexp.reduce(weights)
        findings = []
        missing, guesses, _ = self._frontier()
        lost = np.exp(guesses + weights.max() - total)
        if lost.sum() > 0.01:
            axis = np.argmax(lost @ np.abs(self._z(missing)))
            failed = self.points.get(tuple(missing[0].tolist()))
            findings.append(edge_finding(self.names[axis], lost.sum(), failed.problem if failed else ""))
        if errors.max() > 0.3:
            findings.append(
                f"The integration is too coarse for the posterior of {self.names[np.argmax(errors)]!r}, which is far "
                "from normal. Give it a tighter prior, or compare with method='mcmc'."
            )
        evidence = float(total + np.linalg.slogdet(self.axes)[1])
        description = f"a lattice of {len(self.points):,} points"
        return Integration(points, np.exp(weights - total), self.marginals(), evidence, description, findings)


class _Interpolant:
    """Adini's element, which is exact for cubics. A cell that lacks corners extrapolates from those it has."""

    def __init__(self, indices: Array, values: Array, slopes: Array, steps: Array) -> None:
        self._low, self._steps, self._values, self._slopes = indices.min(axis=0) - 1, steps, values, slopes
        self._shape = indices.max(axis=0) + 2 - self._low
        self._strides = np.r_[np.cumprod(self._shape[:0:-1])[::-1], 1]
        keys = (indices - self._low) @ self._strides
        self._order = np.argsort(keys)
        self._keys = keys[self._order]
        self._corners = np.array(list(product((0, 1), repeat=len(steps))))
        self._cells = np.unique(keys[:, None] - self._corners @ self._strides)

    def __call__(self, z: Array) -> Array:
        result = np.full(len(z), -np.inf)
        cells = np.floor(_unwarp(z) / self._steps).astype(int)
        keys = np.where(
            ((cells >= self._low) & (cells < self._low + self._shape - 1)).all(axis=1),
            (cells - self._low) @ self._strides,
            -1,
        )
        inside = np.flatnonzero(self._cells[np.searchsorted(self._cells, keys) % len(self._cells)] == keys)
        z, cells, keys = z[inside].T, cells[inside].T, keys[inside]
        steps = self._steps[:, None]
        start = _warp(cells * steps)
        width = _warp((cells + 1) * steps) - start
        share = np.clip((z - start) / width, 1e-9, 1 - 1e-9)
        cubic, rough, present, lowest, highest = np.zeros((5, len(inside)))
        lowest += np.inf
        highest -= np.inf
        for corner in self._corners:
            wanted = keys + corner @ self._strides
            place = np.searchsorted(self._keys, wanted) % len(self._keys)
            known, rows = self._keys[place] == wanted, self._order[place]
            signed = share - corner[:, None]
            far = np.abs(signed)
            weight, value, rise = (
                known * np.prod(1 - far, axis=0),
                self._values[rows],
                self._slopes[rows].T * signed * width,
            )
            cubic += weight * (value * (1 + np.sum(far * (1 - 2 * far), axis=0)) + np.sum(rise * (1 - far), axis=0))
            tangent = value + rise.sum(axis=0)
            rough += weight * (np.minimum(tangent, value + 3) - np.sum((far * steps) ** 2, axis=0) / 2)
            present += weight
            lowest, highest = (
                np.minimum(lowest, np.where(known, tangent, np.inf)),
                np.maximum(highest, np.where(known, value, -np.inf)),
            )
        # Next to a cliff a cubic overshoots. Tangent planes bound a concave density from above.
        bound = np.minimum(highest + 1.5, np.maximum(lowest, highest - 3) + 0.3)
        result[inside] = np.minimum(np.where(present > 1 - 1e-12, cubic, rough / present), bound)
        return result


def integrate_on_lattice(approximation: Approximation, runner: Runner, peaks: Sequence[Peak]) -> Integration:
    lattice = Lattice(approximation, runner, peaks[0])
    lattice.seed(peaks[1:])
    lattice.fill()
    return lattice.result(lattice.refine())
