"""A survival response's hazard over time, in posterior draws, whether it is a Cox model's or a family's own."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from inlavb._assembly.inputs import Inputs
from inlavb._assembly.layout import Layout
from inlavb._assembly.predictor import Predictor
from inlavb._errors import InlavbError
from inlavb._formula.frame import Frame
from inlavb._hazards.courses import ALMOST_ZERO, Course, FamilyCourse, ProductCourse, limit_at_start, product_form
from inlavb._hazards.cox.intervals import IntervalCoxPredictor
from inlavb._hazards.cox.predictor import CoxPredictor
from inlavb._hazards.cox.step_draws import baseline_source
from inlavb._hazards.predictors import HazardPredictor
from inlavb._hazards.varying import at_times, cuts_of, varying_terms
from inlavb._hazards.varying_curves import SteppedCourse
from inlavb._model.extension import Targets
from inlavb._types import Array
from inlavb.families._base import hooks

_STEPS = 32  # Of a smooth hazard's grid, in each of its parts. Areas and chances are then good to about 1e-4.
_REACH = 30  # How far that grid runs beyond the data's times on either side, in log time.

# From a stratum, increasing times, and the predictors of one of its rows, as coordinates by draws.
Courses = Callable[[int, Array, Array], Course]


def refuse_changing_hazard(predictor: Predictor) -> None:
    if predictor.follows_time:
        raise InlavbError(
            "This hazard follows a marker over time, so one row does not determine it. Use fit.forecast(visits, times)."
        )


def refuse_draws_of_times(predictor: Predictor) -> None:
    refuse_changing_hazard(predictor)
    if isinstance(predictor, CoxPredictor | IntervalCoxPredictor):
        raise InlavbError(
            "A Cox model says nothing of times past the last one, so it cannot draw observations. Use "
            "fit.survival(data, times), or a parametric family such as 'weibull'."
        )
    for term in varying_terms(predictor):
        raise InlavbError(
            f"With {term.text.text} a row's time follows no one distribution of the family, so it has no draws or "
            "moments here. Use fit.survival(data, times), survival_time() or restricted_mean()."
        )


def hazard_of(predictor: Predictor, layout: Layout) -> "Hazard":
    refuse_changing_hazard(predictor)
    if isinstance(predictor, IntervalCoxPredictor):
        return IntervalCoxHazard(predictor, layout)
    steady = CoxHazard(predictor, layout) if isinstance(predictor, CoxPredictor) else Hazard(predictor, layout)
    return SteppedHazard(steady) if varying_terms(predictor) else steady


class Hazard:
    """A family's own hazard, which is smooth, has one stratum and never ends.

    A row's curve depends on the row only through its stratum and its `coordinates`, which are linear in the field.
    """

    smooth = True

    def __init__(self, predictor: Predictor, layout: Layout) -> None:
        self.predictor = predictor
        self.layout = layout

    @property
    def work(self) -> int:
        """Nanoseconds for a time, row and draw, beyond those of a product."""
        is_product = isinstance(self.predictor, HazardPredictor) and not self.predictor.parameters
        return 0 if is_product or not self.smooth else hooks(self.predictor.family).row_work

    def coordinates(self, frame: Frame) -> list[Targets]:
        """η, and then the predictors of the family's parameters that have a formula."""
        return Inputs.of(self.predictor, self.layout, frame).targets

    def strata_of(self, frame: Frame) -> Array:
        return np.zeros(len(frame), np.int64)

    def last_time(self, stratum: int) -> float:
        return np.inf

    def breaks(self, stratum: int, end: float) -> Array:
        """Times between which the cumulative hazard is all but straight, for a curve that is wanted up to `end`."""
        response = self.predictor.observations.response
        times = response.y if response.upper is None else np.r_[response.y, response.upper]
        times = times[(times > 0) & np.isfinite(times)]
        first = times.min()
        last = times.max()
        # A search for a time has no end, and errors do not cancel in it as they do in an integral.
        steps = _STEPS if np.isfinite(end) else 4 * _STEPS
        beyond = np.exp(np.geomspace(1 / steps, _REACH, steps))
        within = np.r_[np.geomspace(first, last, steps), np.linspace(first, last, steps)]
        asked = end * np.linspace(0, 1, steps) ** 2 if np.isfinite(end) else np.zeros(0)
        return np.r_[first / beyond, within, last * beyond, asked]

    def shared_targets(self, strata: Array) -> list[Targets]:
        """What the rows of these strata have in common, to be drawn with their coordinates."""
        return []

    def courses(self, strata: Array, theta: Array, shared: list[Array], generator: np.random.Generator) -> Courses:
        """`shared` holds the draws of `shared_targets`. The result must be asked only once for each stratum."""
        values = self.predictor.view.values(theta)
        links = {name: hooks(one.family).link for name, one in self.predictor.parameters.items()}
        return lambda _, times, eta: product_form(FamilyCourse(self.predictor.family, times, values, links), eta)


class CoxHazard(Hazard):
    smooth = False

    def __init__(self, predictor: CoxPredictor, layout: Layout) -> None:
        super().__init__(predictor, layout)
        self._source = baseline_source(predictor, layout)

    def strata_of(self, frame: Frame) -> Array:
        return self._source.strata_of(frame)

    def last_time(self, stratum: int) -> float:
        return self._source.last_time(stratum)

    def breaks(self, stratum: int, end: float) -> Array:
        """Each break has the instant before it, so that a jump has a cell of the grid to itself."""
        breaks = np.r_[self._source.breaks(stratum), self.last_time(stratum)]
        return np.r_[np.nextafter(breaks, 0), breaks]

    def shared_targets(self, strata: Array) -> list[Targets]:
        return [self._source.targets(strata)]

    def courses(self, strata: Array, theta: Array, shared: list[Array], generator: np.random.Generator) -> Courses:
        baselines = self._source.draws(strata, shared[0], generator)

        def course(stratum: int, times: Array, _: Array) -> Course:
            # No hazard accrues past the last time, which a multi-state model's other transitions may outlast.
            known, places = np.unique(np.minimum(times, self.last_time(stratum)), return_inverse=True)
            cumulative, hazard = baselines.at(stratum, known)
            return ProductCourse(cumulative.T[places], hazard.T[places])

        return course


class IntervalCoxHazard(Hazard):
    """Its baseline is continuous, and is given by θ. Like any Cox model's it spans only the stratum's follow-up."""

    smooth = False
    predictor: IntervalCoxPredictor

    def strata_of(self, frame: Frame) -> Array:
        return self.predictor.strata_of(frame)

    def last_time(self, stratum: int) -> float:
        return float(self.predictor.ends[stratum])

    def breaks(self, stratum: int, end: float) -> Array:
        first = self.predictor.entries[stratum]
        last = self.last_time(stratum)
        shares = np.linspace(0, 1, 2 * _STEPS, endpoint=False)
        spread = first + (min(end, last) - first) * np.r_[shares, shares**4]
        return np.r_[spread[spread >= first], np.minimum(self.predictor.hazard.breaks, last), last]

    def courses(self, strata: Array, theta: Array, shared: list[Array], generator: np.random.Generator) -> Courses:
        values = self.predictor.view.values(theta)
        hazard = self.predictor.hazard

        def course(stratum: int, times: Array, _: Array) -> Course:
            known = np.minimum(times, self.last_time(stratum))[:, None]
            profile = hazard.profile(values, stratum)
            entry = self.predictor.entries[stratum]
            curves = hazard.curve(profile, entry, known)
            cumulative, rates = (np.broadcast_to(curve, (len(times), len(theta))) for curve in curves)
            just_after = hazard.curve(profile, entry, np.full((1, 1), np.nextafter(entry + ALMOST_ZERO, np.inf)))[1]
            rates = np.where(known == entry, limit_at_start(rates, just_after), rates)
            return ProductCourse(cumulative, rates)

        return course


class SteppedHazard(Hazard):
    """Another hazard, whose predictor changes at the cuts of `varying` terms. Each piece's is a coordinate."""

    def __init__(self, steady: Hazard) -> None:
        super().__init__(steady.predictor, steady.layout)
        self.smooth = steady.smooth
        self._steady = steady
        self._cuts = cuts_of(steady.predictor)

    def coordinates(self, frame: Frame) -> list[Targets]:
        (first,) = self._steady.coordinates(frame)
        ends = (np.full(len(frame), end) for end in np.r_[self._cuts, np.inf])
        return [replace(first, design=at_times(self.predictor, self.layout, first.design, end)) for end in ends]

    def strata_of(self, frame: Frame) -> Array:
        return self._steady.strata_of(frame)

    def last_time(self, stratum: int) -> float:
        return self._steady.last_time(stratum)

    def breaks(self, stratum: int, end: float) -> Array:
        return np.r_[self._steady.breaks(stratum, end), self._cuts]

    def shared_targets(self, strata: Array) -> list[Targets]:
        return self._steady.shared_targets(strata)

    def courses(self, strata: Array, theta: Array, shared: list[Array], generator: np.random.Generator) -> Courses:
        steady = self._steady.courses(strata, theta, shared, generator)

        def course(stratum: int, times: Array, eta: Array) -> Course:
            grid = np.union1d(times, self._cuts)
            return SteppedCourse.of(steady(stratum, grid, eta[:1]), grid, times, self._cuts, eta[0])

        return course
