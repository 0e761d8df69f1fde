"""The vector θ, and which of its coordinates each part of a model sees."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np

from inlavb._types import Array, Values
from inlavb.priors._base import follows_in_order, smoothness_of
from inlavb.priors._hyper import Hyper, LooseShadow, Range, Shadow

STEP = 1e-4  # For central differences in θ of closed forms.
_LINEAR_SPAN = 300.0  # A long way for an unbounded number, in its own units.


@cache
def _stencil(size: int, *coordinates: int) -> Array:
    """A step up in each coordinate, then a step down in each, to add to a batch."""
    shifts = STEP * (np.array(coordinates)[:, None] == np.arange(size))
    return np.concatenate([shifts, -shifts])[:, None]


def _central_differences(table: Array, batch: int) -> Array:
    """(f(θ + step) − f(θ − step)) / (2 · step), by member and coordinate, from f at a batch plus its stencil."""
    above, below = table.reshape(2, -1, batch)
    return (above - below).T / (2 * STEP)


@dataclass(frozen=True)
class View:
    """The hyperparameters of one term or family, under the names that it knows them by."""

    hypers: dict[str, Hyper]
    places: dict[str, slice]

    @cached_property
    def coordinates(self) -> list[int]:
        return sorted({index for place in self.places.values() for index in range(place.start, place.stop)})

    def values(self, theta: Array) -> Values:
        return {name: hyper.value(theta[:, self.places[name]]) for name, hyper in self.hypers.items()}

    def differentiate(self, function: Callable[[Values], Array], theta: Array, gradient: Array) -> None:
        """Add the central differences of `function` to `gradient`.

        It is called once, on copies of the batch stacked end to end, and returns a number for each member of each.
        """
        coordinates = self.coordinates
        if coordinates:
            shifted = theta + _stencil(theta.shape[1], *coordinates)
            table = function(self.values(shifted.reshape(-1, theta.shape[1])))
            gradient[:, coordinates] += _central_differences(table, len(theta))


class Hyperparameters:
    """Hyperparameters are added while a model is assembled, and take the next coordinates of θ."""

    def __init__(self) -> None:
        self.all: dict[str, Hyper] = {}
        self.places: dict[str, slice] = {}
        self.size = 0

    def view(self, hypers: dict[str, Hyper]) -> View:
        """Add those that are new."""
        for hyper in hypers.values():
            if hyper.name not in self.all:
                self.all[hyper.name] = hyper
                self.places[hyper.name] = slice(self.size, self.size + hyper.size)
                self.size += hyper.size
        return View(hypers, {name: self.places[hyper.name] for name, hyper in hypers.items()})

    @property
    def free(self) -> Sequence[Hyper]:
        return [hyper for hyper in self.all.values() if hyper.size]

    @property
    def names(self) -> list[str]:
        """The hyperparameter that each coordinate belongs to."""
        return [hyper.name for hyper in self.free for _ in range(hyper.size)]

    @property
    def initial(self) -> Array:
        return np.concatenate([np.zeros(0), *(hyper.initial for hyper in self.free)])

    @property
    def spans(self) -> Array:
        """A long way in each coordinate: 1 for a log or logit, and more for an unbounded number such as a cut point."""
        linear = [isinstance(hyper, Hyper) and hyper.range.high == -hyper.range.low == np.inf for hyper in self.free]
        spans = np.repeat(np.where(linear, _LINEAR_SPAN, 1.0), [hyper.size for hyper in self.free])
        spans[self.loose] = 1
        return spans

    @property
    def shadows(self) -> list[int]:
        """The coordinates that only follow coefficients."""
        return [self.places[name].start for name, hyper in self.all.items() if isinstance(hyper, Shadow)]

    @property
    def loose(self) -> list[int]:
        """Those that follow them only roughly."""
        return [self.places[name].start for name, hyper in self.all.items() if isinstance(hyper, LooseShadow)]

    @property
    def ordered_runs(self) -> list[list[int]]:
        """The coordinates of each run of free, unbounded hyperparameters that must increase, as cut points must."""
        runs: list[list[int]] = [[]]
        for hyper in self.all.values():
            linear = isinstance(hyper, Hyper) and hyper.size == 1 and hyper.range == Range(-np.inf, np.inf)
            if not (linear and follows_in_order(hyper.parameter)):
                runs.append([])
            if linear:
                runs[-1].append(self.places[hyper.name].start)
        return [run for run in runs if len(run) > 1]

    @property
    def fields(self) -> tuple[list[int], list[int], Array]:
        """For each field whose sd and range are both free logs: their coordinates, and its smoothness."""
        logs = {
            hyper.name: hyper for hyper in self.free if isinstance(hyper, Hyper) and hyper.range == Range(0, np.inf)
        }
        sds, ranges, powers = [], [], []
        for name, hyper in logs.items():
            sd = name.removesuffix("range") + "sd"
            if (power := smoothness_of(hyper.parameter)) and sd in logs:
                sds.append(self.places[sd].start)
                ranges.append(self.places[name].start)
                powers.append(power)
        return sds, ranges, np.array(powers)

    @property
    def tied(self) -> Array:
        """Which coordinates mean something only together: those of a covariance matrix, or of an ordered run."""
        sizes = np.array([hyper.size for hyper in self.free], int)
        tied = np.repeat(sizes > 1, sizes)
        for run in self.ordered_runs:
            tied[run] = True
        return tied

    def log_prior(self, theta: Array) -> Array:
        return sum((hyper.log_prior(theta[:, self.places[hyper.name]]) for hyper in self.free), np.zeros(len(theta)))

    def prior_gradient(self, theta: Array) -> Array:
        gradient = np.zeros(theta.shape)
        for hyper in self.free:
            place = self.places[hyper.name]
            shifted = theta[:, place] + _stencil(hyper.size, *range(hyper.size))
            table = hyper.log_prior(shifted.reshape(-1, hyper.size))
            gradient[:, place] = _central_differences(table, len(theta))
        return gradient

    def unbroken(self, theta: Array, around: Array) -> dict[str, Array]:
        """The printed quantities at each row of `theta`, with no angle jumping where the draws `around` lie."""
        places = [self.places[hyper.name] for hyper in self.free]
        tables = [hyper.unbroken(theta[:, place], around[:, place]) for hyper, place in zip(self.free, places)]
        return {name: values for table in tables for name, values in table.items()}

    def describe(self, theta: Array) -> str:
        """One point, for a message."""
        values = {hyper.name: hyper.value(theta[None, self.places[hyper.name]]) for hyper in self.free}
        return ", ".join(f"{name} = {value.item():.3g}" for name, value in values.items() if value.size == 1)
