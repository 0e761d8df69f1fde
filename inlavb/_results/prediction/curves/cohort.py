"""The curves of some rows in joint draws. The field is drawn once, and the rows then pass through a few at a time."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd

from inlavb._assembly.predictor import Predictor
from inlavb._formula.frame import Frame
from inlavb._hazards.courses import Course
from inlavb._hazards.curves import Courses, hazard_of
from inlavb._inference.posteriors.kept_draws import KeptDraws, keep_draws
from inlavb._inference.posteriors.target_draws import chunks
from inlavb._results.prediction.curves.interpolation import MOST_DEGREE, interpolant
from inlavb._results.prediction.curves.pooling import Points, pooled
from inlavb._results.prediction.curves.readings import Paths, Reading
from inlavb._results.state import FitState
from inlavb._tasks import side_by_side
from inlavb._types import Array

# The end of an interval is then good to 0.04, 0.06 or 0.09 posterior sds.
_DRAW_COUNTS = (4000, 2000, 1000)
_PATIENCE = 8e8  # Nanoseconds. Work that would take longer has fewer draws.
_DRAWS_A_POINT = 10  # Roughly how many draws of the field cost as much as the model's `work`.
_POOLING_WORK = 20  # Nanoseconds for a row and draw.
_USUAL_POINTS = 30  # To which pooling reduces the rows, for each response.
_IN_CACHE = 100_000  # Times by rows by draws.
_FOR_A_THREAD = 1_000_000  # The same.
_AT_ONCE = 1_000_000  # Rows by draws.
_TERM_WORK = 3  # Nanoseconds for a term of an interpolant.
_FEW_ROWS = 30  # For no more than these, an interpolant saves too little.
_FEW_STRATA = 3
_MOST_COMMON_BREAKS = 1000  # In a grid for all strata.


@dataclass
class _Group:
    """Rows that have the same stratum as each other in every response. `members` has their positions, by version."""

    strata: tuple[int, ...]
    members: dict[int, Array]


@dataclass
class _Part:
    """A group's rows in one version, with all that gives their readings at the first `len(places)` times."""

    version: int
    rows: Array
    coordinates: list[list[KeptDraws]]
    grid: Array
    places: Array
    courses: list[Course]

    def at(self, draws: Array | slice, rows: slice | None = None) -> Array:
        """By draw, coordinate and row. The coordinates of the responses follow one another."""
        kept = [one if rows is None else one.take(rows) for own in self.coordinates for one in own]
        return np.stack([one.at(draws) for one in kept], axis=1)

    def blocks(self, count: int) -> Iterator[tuple[Array, Array]]:
        """Some rows at a time, with their coordinates by rows by draws."""
        for some in chunks(len(self.rows), _AT_ONCE / count):
            yield self.rows[some], np.ascontiguousarray(self.at(slice(None), some).transpose(1, 2, 0))

    def read(self, reading: Reading, eta: Array, draws: Array | slice = slice(None)) -> Iterator[tuple[slice, Array]]:
        courses = [course.take(slice(None), draws) for course in self.courses]
        ends = np.cumsum([len(own) for own in self.coordinates])[:-1]
        for some in chunks(eta.shape[1], _IN_CACHE / (reading.visits(self.grid) * eta.shape[2])):
            yield some, reading.read(Paths(self.grid, courses, np.split(eta[:, some], ends)), self.places)

    def read_whole(self, reading: Reading, eta: Array) -> Array:
        """For the one coordinate, by rows by draws."""
        return np.concatenate([values for _, values in self.read(reading, eta[None])], axis=2)

    def total(self, reading: Reading, points: Points, draws: Array | slice = slice(None)) -> Array:
        found = np.zeros((reading.width, len(self.places), points.eta.shape[2]))
        for some, values in self.read(reading, points.eta, draws):
            found += np.einsum("otrd,rd->otd", values, points.weights[some])
        return found


class Cohort:
    """Rows under one or several survival responses. `versions` of them, as a contrast has, hold a frame for each."""

    def __init__(self, state: FitState, predictors: Sequence[Predictor], versions: Sequence[Sequence[Frame]]) -> None:
        self._state = state
        self.hazards = [hazard_of(predictor, state.assembly.layout) for predictor in predictors]
        self.versions = versions
        self.size = len(versions[0][0])
        members: dict[tuple[int, ...], dict[int, Array]] = defaultdict(dict)
        for version, frames in enumerate(versions if self.size else ()):
            strata = pd.DataFrame(np.column_stack([one.strata_of(frame) for one, frame in zip(self.hazards, frames)]))
            for key, rows in strata.groupby(list(strata)).indices.items():
                members[tuple(map(int, np.atleast_1d(key)))][version] = rows
        self._groups = [_Group(strata, members[strata]) for strata in sorted(members)]

    @property
    def is_dear(self) -> bool:
        """Whether each time of an average costs much: for the family's own sake, or since strata are pooled apart."""
        return len(self._groups) > _FEW_STRATA or any(hazard.work for hazard in self.hazards)

    def last_times(self) -> Array:
        """By response and row, the end of follow-up: the earliest among the versions."""
        found = np.full((len(self.hazards), self.size), np.inf)
        for group in self._groups:
            lasts = np.array([[hazard.last_time(stratum)] for hazard, stratum in zip(self.hazards, group.strata)])
            for rows in group.members.values():
                found[:, rows] = np.minimum(found[:, rows], lasts)
        return found

    def common_grid(self) -> Array:
        """For one response, times that trace the average curve for as long as every row has one."""
        (hazard,) = self.hazards
        limit = self.last_times().min()
        breaks = np.unique(np.concatenate([hazard.breaks(group.strata[0], np.inf) for group in self._groups]))
        breaks = breaks[breaks <= limit]
        if len(breaks) > 2 * _MOST_COMMON_BREAKS:
            breaks = breaks[np.linspace(0, len(breaks) - 1, _MOST_COMMON_BREAKS).astype(int)]
        return np.union1d(0, breaks)

    def by_row(
        self,
        reading: Reading,
        use: Callable[[Array, Array], None],
        generator: np.random.Generator,
        most_draws: float = np.inf,
    ) -> None:
        """`use` gets some rows' positions at a time, on threads, with their readings by output, time, row and draw.

        Times past follow-up are left off.
        """

        @np.errstate(all="ignore")  # Each thread has its own setting.
        def work(part: _Part, rows: Array, eta: Array) -> None:
            for some, values in part.read(reading, eta):
                use(rows[some], values)

        @np.errstate(all="ignore")
        def interpolate(shortcut: Callable[[Array], Array], rows: Array, eta: Array) -> None:
            for some in chunks(len(rows), _IN_CACHE / (len(reading.times) * count)):
                use(rows[some], shortcut(eta[0, some]))

        grids = [self._grid(group, reading) for group in self._groups]
        count = int(min(self._draw_count(reading, grids, np.inf), most_draws))
        for part in self._parts(reading, grids, count, generator):
            for rows, eta in part.blocks(count):
                shortcut = self._interpolant(reading, part, eta)
                task = partial(work, part) if shortcut is None else partial(interpolate, shortcut)
                shares = chunks(len(rows), _FOR_A_THREAD / (reading.visits(part.grid) * count))
                side_by_side([partial(task, rows[some], eta[:, some]) for some in shares])

    def _interpolant(self, reading: Reading, part: _Part, eta: Array) -> Callable[[Array], Array] | None:
        """Where one is possible, and quicker than reading each row."""
        direct = (reading.work + self.hazards[0].work) * reading.visits(part.grid)
        pays = eta.shape[1] > _FEW_ROWS and _TERM_WORK * MOST_DEGREE * len(part.places) < direct / 4
        if not (reading.monotone and len(eta) == 1 and pays):
            return None
        return interpolant(partial(part.read_whole, reading), eta[0])

    def averaged(self, reading: Reading, generator: np.random.Generator) -> Array:
        """The mean reading over the rows, by version, output, time and draw. It is NaN past any row's follow-up."""
        grids = [self._grid(group, reading) for group in self._groups]
        count = self._draw_count(reading, grids, _USUAL_POINTS ** len(self.hazards))
        found = np.zeros((len(self.versions), reading.width, len(reading.times), count))
        for group, grid in zip(self._groups, grids):
            found[list(group.members), :, len(_places(reading, grid)) :] = np.nan
        for part in self._parts(reading, grids, count, generator):
            total = partial(part.total, reading)
            points = pooled(part.at, len(part.rows), count, total)
            singly = (Points(eta, np.ones(eta.shape[1:])) for _, eta in part.blocks(count))
            found[part.version, :, : len(part.places)] += sum(map(total, singly if points is None else [points]))
        return found / self.size

    def _grid(self, group: _Group, reading: Reading) -> Array:
        """It is empty if follow-up has ended by the reading's start."""
        pairs = list(zip(self.hazards, group.strata))
        limit = float(follow_up(np.array([hazard.last_time(stratum) for hazard, stratum in pairs])))
        times = [np.r_[reading.start, reading.times]]
        if reading.end:
            breaks = np.concatenate([hazard.breaks(stratum, min(reading.end, limit)) for hazard, stratum in pairs])
            times.append(breaks[breaks <= reading.end])
        grid = np.unique(np.concatenate(times))
        return grid[(grid >= reading.start) & (grid <= limit)]

    def _draw_count(self, reading: Reading, grids: list[Array], most_rows: float) -> int:
        work = self._state.assembly.model.work / _DRAWS_A_POINT
        for group, grid in zip(self._groups, grids):
            for rows in group.members.values():
                visits = min(len(rows), most_rows) * reading.visits(grid)
                work += sum(_POOLING_WORK * len(rows) + (reading.work + one.work) * visits for one in self.hazards)
        return next((count for count in _DRAW_COUNTS if count * work <= _PATIENCE), _DRAW_COUNTS[-1])

    def _parts(
        self, reading: Reading, grids: list[Array], count: int, generator: np.random.Generator
    ) -> Iterator[_Part]:
        live = [(group, grid) for group, grid in zip(self._groups, grids) if len(_places(reading, grid))]
        if not live:
            return
        coordinates, sources = self._draw(count, generator)
        shelves = [
            _Shelf(source, [(group.strata[response], grid) for group, grid in live])
            for response, source in enumerate(sources)
        ]
        for group, grid in live:
            courses: list[Course] = []
            for version, rows in group.members.items():
                own = [[one.take(rows) for one in kept] for kept in coordinates[version]]
                courses = courses or [
                    shelf.course(stratum, grid, np.array([one.take(slice(1)).at()[:, 0] for one in kept]))
                    for shelf, stratum, kept in zip(shelves, group.strata, own)
                ]
                yield _Part(version, rows, own, grid, _places(reading, grid), courses)

    def _draw(self, count: int, generator: np.random.Generator) -> tuple[list[list[list[KeptDraws]]], list[Courses]]:
        """The coordinates by version and response, and each response's courses."""
        strata = [np.unique(column) for column in zip(*(group.strata for group in self._groups))]
        shared = [hazard.shared_targets(own) for hazard, own in zip(self.hazards, strata)]
        by_row = [[one.coordinates(frame) for one, frame in zip(self.hazards, frames)] for frames in self.versions]
        wanted = [targets for sets in (shared, *by_row) for own in sets for targets in own]
        theta, kept = keep_draws(self._state.posterior, wanted, count, generator)
        in_turn = iter(kept)
        sources = [
            hazard.courses(own, theta, [next(in_turn).at() for _ in targets], generator)
            for hazard, own, targets in zip(self.hazards, strata, shared)
        ]
        return [[[next(in_turn) for _ in own] for own in sets] for sets in by_row], sources


class _Shelf:
    """One response's courses. A stratum is drawn once for all the groups that have it, and kept until the last."""

    def __init__(self, source: Courses, needs: list[tuple[int, Array]]) -> None:
        self._source = source
        self._grids: dict[int, list[Array]] = defaultdict(list)
        for stratum, grid in needs:
            self._grids[stratum].append(grid)
        self._drawn: dict[int, tuple[Array, Course]] = {}

    def course(self, stratum: int, grid: Array, eta: Array) -> Course:
        """The groups must ask in the order of `needs`."""
        waiting = self._grids[stratum]
        if stratum not in self._drawn:
            times = np.unique(np.concatenate(waiting))
            self._drawn[stratum] = times, self._source(stratum, times, eta)
        waiting.pop(0)
        times, course = self._drawn[stratum] if waiting else self._drawn.pop(stratum)
        return course if len(times) == len(grid) else course.take(np.searchsorted(times, grid), slice(None))


def follow_up(last_times: Array) -> Array:
    """How far curves run, from the responses' last times along the first axis: to the latest of any Cox model's."""
    latest = np.where(np.isfinite(last_times), last_times, -np.inf).max(axis=0)
    return np.where(np.isfinite(latest), latest, np.inf)


def _places(reading: Reading, grid: Array) -> Array:
    """Those of the reading's times that the grid reaches. A time before its start is read at the start."""
    return np.searchsorted(grid, reading.times[reading.times <= grid.max(initial=-np.inf)])
