"""What can be read off a curve, draw by draw."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from inlavb._hazards.courses import Course, ProductCourse
from inlavb._hazards.integrals import areas, is_jump, occupancy
from inlavb._types import Array


@dataclass
class Paths:
    """Some rows' hazards on a grid. For each response there is a course, and `etas`: coordinates by rows by draws."""

    grid: Array
    courses: list[Course]
    etas: list[Array]


@dataclass
class Reading:
    """`times` increase, and `read` gives its `width` outputs at those of them that follow-up reaches."""

    times: Array
    work: ClassVar[float] = 8  # Nanoseconds for a response, time of the grid, row and draw, with its summary.
    monotone: ClassVar[bool] = False  # Whether it is bounded, and smooth and monotone in a row's one predictor.

    @property
    def width(self) -> int:
        return 1

    @property
    def start(self) -> float:
        """The first time of the grid."""
        return 0.0

    @property
    def end(self) -> float:
        """The time up to which it needs the whole curve."""
        return float(self.times.max(initial=0))

    def visits(self, grid: Array) -> int:
        """How many of the grid's times it reads for a row and draw."""
        return len(grid)

    def read(self, paths: Paths, places: Array) -> Array:
        """By output, time, row and draw. `places` are those of the times in the grid."""
        raise NotImplementedError


@dataclass
class Survival(Reading):
    """Given no event by the time `given`, before which it is 1."""

    given: float = 0.0

    @property
    def start(self) -> float:
        return self.given

    @property
    def end(self) -> float:
        return 0.0

    def read(self, paths: Paths, places: Array) -> Array:
        cumulative = paths.courses[0].cumulative(paths.etas[0])
        return np.exp(cumulative[0] - cumulative[places])[None]


@dataclass
class Hazards(Survival):
    """The cumulative hazard and the hazard."""

    work = 17

    @property
    def width(self) -> int:
        return 2

    def read(self, paths: Paths, places: Array) -> Array:
        course = paths.courses[0]
        if isinstance(course, ProductCourse):  # The baseline is read first, which spares passes over the rows.
            baseline = np.array([course.totals[places] - course.totals[0], course.rates[places]])
            baseline[1, : np.searchsorted(self.times, self.given)] = 0
            return baseline[:, :, None] * course.risk(paths.etas[0])
        cumulative, hazard = course.with_hazard(paths.etas[0])
        found = np.empty((2, len(places), *cumulative.shape[1:]))
        # With mode="raise", NumPy would copy through a buffer.
        cumulative.take(places, axis=0, out=found[0], mode="clip")
        found[0] -= cumulative[0]
        hazard.take(places, axis=0, out=found[1], mode="clip")
        found[1, : np.searchsorted(self.times, self.given)] = 0
        return found


@dataclass
class Densities(Hazards):
    """The survival and the density, which can be averaged over rows as hazards cannot."""

    def read(self, paths: Paths, places: Array) -> Array:
        found = super().read(paths, places)
        found[0] = np.exp(-found[0])
        found[1] = np.where(found[0] > 0, found[1] * found[0], 0)
        return found


@dataclass
class Area(Reading):
    """The area under the survival curve."""

    work = 4
    monotone = True

    def read(self, paths: Paths, places: Array) -> Array:
        return areas(paths.courses[0].cumulative(paths.etas[0]), paths.grid, places)[None]


@dataclass
class Occupancy(Reading):
    """The chance of each state, from state 0. `moves` has each response's source and target."""

    moves: Array
    work = 5

    @property
    def width(self) -> int:
        return int(self.moves.max()) + 1

    def read(self, paths: Paths, places: Array) -> Array:
        cumulative = np.stack([course.cumulative(eta) for course, eta in zip(paths.courses, paths.etas)])
        return occupancy(cumulative, self.moves, paths.grid, places)


@dataclass
class Passage(Reading):
    """The times by which the `shares` have had the event, or infinity. Its own `times` are just 0."""

    shares: Array
    smooth: bool
    work = 15

    @property
    def width(self) -> int:
        return len(self.shares)

    @property
    def end(self) -> float:
        return np.inf

    def visits(self, grid: Array) -> int:
        return len(self.shares) * (len(grid).bit_length() + 2)

    def read(self, paths: Paths, places: Array) -> Array:
        return self.search(paths.grid, paths.courses[0], paths.etas[0])[:, None]

    def search(self, grid: Array, course: Course, eta: Array) -> Array:
        """By share, row and draw."""
        return np.stack([self._bisect(grid, course, eta, -np.log1p(-share)) for share in self.shares])

    def _bisect(self, grid: Array, course: Course, eta: Array, wanted: float) -> Array:
        low = np.zeros(eta.shape[1:], np.intp)
        high = np.full(eta.shape[1:], len(grid) - 1)
        for _ in range(len(grid).bit_length()):
            middle = (low + high) // 2
            passed = course.cumulative(eta, middle) >= wanted
            high = np.where(passed, middle, high)
            low = np.where(passed, low, middle)
        before = course.cumulative(eta, low)
        after = course.cumulative(eta, high)
        times = grid[low] + (grid[high] - grid[low]) * (wanted - before) / (after - before)
        if self.smooth:  # Logs make a Weibull's exact, and are nearer for the others.
            in_logs = grid[low] * (grid[high] / grid[low]) ** (np.log(wanted / before) / np.log(after / before))
            times = np.where(np.isfinite(in_logs) & (before > 0), in_logs, times)
        times = np.where(is_jump(grid)[low], grid[high], times)
        return np.where(after >= wanted, times, np.inf)
