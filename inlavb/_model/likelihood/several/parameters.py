"""Rows on which some of a family's parameters have predictors of their own."""

from copy import copy
from dataclasses import dataclass
from functools import cache
from math import factorial

import numpy as np

from inlavb._model.design.interface import RowDesign
from inlavb._model.design.matrix import Design
from inlavb._model.likelihood.by_row import Likelihood
from inlavb._model.likelihood.several.block import CoupledBlock
from inlavb._model.likelihood.several.ridges import ridges
from inlavb._types import Array, Values
from inlavb.families._base import Family, hooks
from inlavb.families._response import Response
from inlavb.families._several import monomials
from inlavb.priors._hyper import Range

_STEP = 2e-3  # In a predictor's units. It leaves a relative error of about 1e-6 in all three derivatives.
_CERTAIN = 30.0  # A logit beyond which a probability would soon round to its bound.
_DRAWN_RIDGES = 200_000_000  # Draws times ridges, each of which a skewed draw passes over.
_FEWEST_DRAWS = 1000
# Central differences for the derivatives of orders 1 to 3, by the number of steps.
_STENCILS = ({1: 0.5, -1: -0.5}, {1: 1, 0: -2, -1: 1}, {2: 0.5, 1: -1, -1: 1, -2: -0.5})


@dataclass(frozen=True)
class Varying:
    """A parameter with a predictor: the map from that to its values, a plausible change in it, and a guess at it."""

    range: Range
    unit: float
    guess: float

    def value(self, predictor: Array) -> Array:
        if np.isfinite(self.range.high - self.range.low):
            predictor = np.clip(predictor, -_CERTAIN if self.range.low else -10 * _CERTAIN, _CERTAIN)
        return self.range.value(predictor)


class ParameterRows:
    """`block.Units` whose predictors are η, if the family has one, and then those of the `varying` parameters."""

    def __init__(self, family: Family, response: Response, varying: dict[str, Varying]) -> None:
        self._response = response
        self._varying = varying
        own = hooks(family)
        count = len(response.y)
        self._first = int(own.has_predictor)  # The place of the first parameter.
        self.units = np.array([own.unit(response)] * self._first + [one.unit for one in varying.values()])
        guesses = [own.start(response)] * self._first + [np.full(count, one.guess) for one in varying.values()]
        self.guess = np.array(guesses) / self.units[:, None]
        self.places = np.arange(self.guess.size).reshape(-1, count)
        self.owners = np.arange(count)
        evaluations = len(_differences(len(varying), 2)[0]) if self._first else len(varying)
        self.work = float(evaluations * (own.row_work + 3 * own.constant_work))

    def take(self, some: Array) -> "ParameterRows":
        taken = copy(self)
        vars(taken)["_response"] = self._response.take(some)
        taken.guess = self.guess[:, some]
        taken.places = self.places[:, some]
        taken.owners = self.owners[some]
        return taken

    def inputs(self, values: Values, predictors: Array) -> tuple[Array, Values]:
        """η and all the parameters' values, from the predictors on their natural scales."""
        eta = predictors[0] if self._first else np.zeros(predictors.shape[1:])
        own = zip(self._varying.items(), predictors[self._first :])
        return eta, values | {name: one.value(predictor) for (name, one), predictor in own}

    def derivatives(self, family: Family, values: Values, predictors: Array, order: int) -> list[Array]:
        units = self.units.reshape(-1, *[1] * (predictors.ndim - 1))
        predictors = predictors * units
        names = list(self._varying)
        found = hooks(family).joint_derivatives(self._response, predictors, values, names, order)
        if found is None:
            return self._by_differences(family, values, predictors, units, order)
        if (self.units == 1).all():
            return found
        return [table * units[monomials(len(units), degree)].prod(axis=1) for degree, table in enumerate(found)]

    def constant(self, family: Family, values: Values) -> Array | float:
        return hooks(family).joint_constant(self._response, values, list(self._varying))

    def expected(self, family: Family, values: Values, means: Array, root: Array, order: int) -> list[Array] | None:
        if (self.units != 1).any():
            return None
        return hooks(family).joint_expected(self._response, means, root, values, list(self._varying), order)

    def _by_differences(
        self, family: Family, values: Values, predictors: Array, units: Array, order: int
    ) -> list[Array]:
        """The family's own derivatives in η, differenced in the other predictors, all in one call."""
        shifts, stencils = _differences(len(self._varying), order)
        shifts = shifts.reshape(*shifts.shape, *[1] * (predictors.ndim - 1))
        moved = {
            name: one.value(predictors[place] + units[place] * shifts[:, place - 1])
            for place, (name, one) in enumerate(self._varying.items(), 1)
        }
        eta = np.broadcast_to(predictors[0], (len(shifts), *predictors.shape[1:]))
        own = hooks(family)
        in_eta = own.derivatives(self._response, eta, values | moved, order)
        in_eta[0] = in_eta[0] + own.constant(self._response, values | moved)

        def mixed(times_eta: int, times_others: int) -> Array:
            table = in_eta[times_eta]
            scale = self.units[0] ** times_eta
            if not times_others:
                return table[:1] * scale
            stencil = stencils[times_others - 1]
            return np.tensordot(scale * stencil, table[: stencil.shape[1]], 1)

        # In the order of `monomials`, the derivatives that are most in η come first.
        return [np.concatenate([mixed(degree - k, k) for k in range(degree + 1)]) for degree in range(order + 1)]


@cache
def _differences(size: int, order: int) -> tuple[Array, list[Array]]:
    """Shifts of `size` predictors, a row each, and for each degree the matrix that takes values there to derivatives.

    A degree has as many derivatives as the first few ridges, whose own derivatives determine them.
    """
    directions = ridges(size).directions()
    points = {(0, 0): 0}  # By ridge and number of steps.
    stencils = []
    for degree in range(1, order + 1):
        powers = monomials(size, degree)
        entries = [
            (ridge, points.setdefault((ridge, steps), len(points)) if steps else 0, weight)
            for ridge in range(len(powers))
            for steps, weight in _STENCILS[degree - 1].items()
        ]
        along = np.zeros((len(powers), len(points)))
        for ridge, point, weight in entries:
            along[ridge, point] = weight / _STEP**degree
        orderings = [factorial(degree) / np.prod([factorial(k) for k in np.bincount(one)]) for one in powers]
        stencils.append(np.linalg.solve(directions[: len(powers)][:, powers].prod(axis=2) * orderings, along))
    return np.array([_STEP * steps * directions[ridge] for ridge, steps in points]), stencils


class ParameterLikelihood(Likelihood):
    """Here `eta` has draws, then the predictors, then the rows. `designs` are those of the predictors.

    firsts: for each row, the one that stands for it in the block.
    """

    one_to_one = False
    has_lines = False

    def __init__(
        self, block: CoupledBlock, rows: ParameterRows, designs: list[Design], firsts: Array, weights: Array | None
    ) -> None:
        super().__init__(block, block.owners)
        self._rows = rows
        self._designs = designs
        self._firsts = firsts
        self._standing = block.owners
        self.weights = np.ones(self.count) if weights is None else weights
        self.owners = np.tile(np.arange(self.count), ridges(len(designs)).count)  # As if no rows had been merged.
        self.most_draws = int(np.clip(_DRAWN_RIDGES // len(self.owners), _FEWEST_DRAWS, self.most_draws))

    def weights_without(self, left_out: Array) -> Array:
        return np.bincount(self._firsts, self.weights * ~left_out)[self._standing]

    def predictors(self, design: RowDesign, rows: slice, fields: Array) -> Array:
        return np.stack([one.take(rows).predictor(fields) for one in self._designs], axis=1)

    def log_density(self, rows: slice, eta: Array, values: Values) -> Array:
        return super().log_density(rows, *self._rows.inputs(values, eta.swapaxes(0, 1)))

    def cdf(self, rows: slice, eta: Array, values: Values) -> Array:
        return super().cdf(rows, *self._rows.inputs(values, eta.swapaxes(0, 1)))
