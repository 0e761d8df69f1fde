"""Likelihood blocks: the log-likelihood of one response as a function of the field and θ."""

from collections.abc import Callable
from copy import copy
from dataclasses import dataclass, replace
from operator import is_
from typing import Any

import numpy as np

from inlavb._distributions.base import normal_rule
from inlavb._linalg.pattern import Pattern
from inlavb._model.design.interface import RowDesign
from inlavb._model.design.scaling import ScaledDesign, ScaledProducts, Scaling
from inlavb._model.hyperparameters import STEP, View
from inlavb._types import Array, Values
from inlavb.families._base import Family, hooks
from inlavb.families._response import Response, remembered
from inlavb.priors._defaults import Defaults

_PASS_WORK = 8000  # Nanoseconds. A point's share of Python's own time, in one pass over a block for a usual batch.
_RULE_SIZES = (3, 5, 9, 15, 41)  # Gauss–Hermite nodes. A wider predictor needs more.
_RULE_WIDTHS = (0.15, 0.5, 1, 1.8)  # The largest sd, in the family's units, that each rule but the last serves.
_AT_ONCE = 100_000  # Quadrature nodes times predictors in one pass, which bounds its memory.
_WORTH_STACKING = 60_000  # Numbers. Up to so many, Python's share of a pass matters more than the cache does.
_LEAST_BEND = 1e-3  # Of a row at its first guess, in the family's units. It keeps the opening concave.
_LONGEST_OPENING = 2  # How far from its first guess a row may pull its predictor, in the family's units.


@dataclass
class Expansion:
    """A block at one field for each batch member: its value less `constant`, and its gradient in the field.

    A row block adds the predictors and each row's derivatives in them, from the first up.
    """

    value: Array
    gradient: Array
    eta: Array | None = None
    derivatives: tuple[Array, ...] = ()


class Block:
    """A log-likelihood that is quadratic in the field. Any other kind is a `RowBlock`."""

    quadratic = True
    of_data = True  # False if its rows are part of the prior.
    coupled = False  # Whether its rows are the ridges of a `several.block.CoupledBlock`.
    trend: RowDesign | None = None  # Of a block with no rows of its own: a design, any change of which it resists.
    steep = False  # Whether its rows are all but steps. Laplace's method is then far off, and short chains stall.
    view: View
    work: int  # Roughly the nanoseconds that one expansion and its curvature take.
    constant_work = 0  # The same for `constant`.
    call_work = 0.0  # The same for Python's own share of an expansion of any batch, beyond a usual block's.
    links: Any = None  # Sparse constraints across components, which define hidden nodes that it reads.
    aside = 0  # Coordinates of θ that it alone informs, and that move nothing else.

    @property
    def sensitivity_work(self) -> int:
        """The same for `add_sensitivity`."""
        return 2 * len(self.view.coordinates) * (self.work + self.constant_work + _PASS_WORK)

    def entries(self) -> tuple[Array, Array]:
        """The rows and columns of its curvature's non-zero entries."""
        raise NotImplementedError

    def attach(self, pattern: Pattern) -> None:
        self.pattern = pattern

    def at(self, theta: Array) -> "Block":
        """The block to evaluate at a batch of θ."""
        return self

    def expand(self, values: Values, field: Array, order: int = 2) -> Expansion:
        raise NotImplementedError

    def constant(self, values: Values) -> Array | float:
        """The part of the log-likelihood that is free of the field."""
        return 0.0

    def add_curvature(self, values: Values, expansion: Expansion, precision: Array) -> None:
        """Add minus its Hessian to entries on the pattern."""
        raise NotImplementedError

    def opening(self, values: Values, field: Array) -> Expansion:
        """An expansion whose Newton step from `field` is a good first guess of the mode."""
        return self.expand(values, field)

    def made_concave(self, expansion: Expansion) -> Expansion:
        """With a curvature that a Newton step can use, where the true one leaves no maximum."""
        return expansion

    def add_sensitivity(
        self, theta: Array, field: Array, covariance: Array | None, adjoint: Array | None, gradient: Array
    ) -> None:
        """Add the derivative in θ of ℓ + adjointᵀ∇ℓ + ½ tr(covariance · ∇²ℓ), with the arguments held fixed."""

        def total(values: Values, field: Array, covariance: Array | None, adjoint: Array | None) -> Array:
            expansion = self.expand(values, field)
            result = expansion.value + self.constant(values)
            if adjoint is not None:
                result = result + np.vecdot(adjoint, expansion.gradient)
            if covariance is not None:
                curvature = np.zeros(covariance.shape)
                self.add_curvature(values, expansion, curvature)
                result = result - (curvature * covariance) @ self.pattern.multiplicity / 2
            return result

        self.differentiate(total, theta, gradient, field, covariance, adjoint)

    def differentiate(self, function: Callable[..., Array], theta: Array, gradient: Array, *held: Array | None) -> None:
        """Add the central differences in θ of `function(values, *held)`.

        With few rows the steps go together, as one batch. With many they go in turn, to bound the memory.
        """
        copies = 2 * len(self.view.coordinates)
        given = [array for array in held if array is not None]
        if copies and all(len(array) == len(theta) and copies * array.size < _WORTH_STACKING for array in given):
            stacked = [None if array is None else np.concatenate([array] * copies) for array in held]
            self.view.differentiate(lambda values: function(values, *stacked), theta, gradient)
            return
        for coordinate in self.view.coordinates:
            shift = _step_along(coordinate, theta)
            above = function(self.view.values(theta + shift), *held)
            below = function(self.view.values(theta - shift), *held)
            gradient[:, coordinate] += (above - below) / (2 * STEP)


class RowBlock(Block):
    """Rows that are independent given their predictors: ℓ = Σ weightᵢ · log p(yᵢ | ηᵢ, θ), where η = Ax + offset.

    `design` and `products` take account of any `scaling` only in the copy that `at` returns. `plain` never does.
    """

    design: Any
    products: Any
    scaling: Scaling | None = None
    shift: Callable[[Values], Array] | None = None  # What the rows' predictors lack in a centred model: see drift.py.
    _gram: tuple[tuple, Array] | None = None
    nodes = 1  # How many evaluations of a row its expectation usually takes, if that is more than for one predictor.

    def __init__(
        self,
        family: Family,
        response: Response,
        design: RowDesign,
        weights: Array | None,
        view: View,
        defaults: Defaults,
        log_jacobian: float = 0.0,
    ) -> None:
        self.family = family
        self.response = response
        self.design = self.plain = design
        self.weights = weights
        self.view = view
        self.defaults = defaults
        self.log_jacobian = log_jacobian
        self.quadratic = hooks(family).quadratic
        self.unit = hooks(family).unit(response)
        self.row_work = hooks(family).row_work  # Nanoseconds for one evaluation of one row.
        self.work = design.work + self.row_work * len(design)
        self.constant_work = hooks(family).constant_work * len(design) if view.coordinates else 0
        self.held_constant = None if view.coordinates else self._constant(view.values(np.zeros((1, 0))))

    @property
    def sensitivity_work(self) -> int:
        """A family's parameter takes two passes over the rows at about half their cost, and a share two whole ones."""
        own = self.row_work * len(self.plain) + 2 * (self.constant_work + _PASS_WORK)
        shares = len(self.scaling.view.coordinates) if self.scaling else 0
        return len(self.view.coordinates) * own + 2 * shares * (self.plain.work + _PASS_WORK)

    def entries(self) -> tuple[Array, Array]:
        return self.design.entries()

    def attach(self, pattern: Pattern) -> None:
        self.pattern = pattern
        self.products = self._plain_products = self.plain.on(pattern)

    def at(self, theta: Array) -> "RowBlock":
        if self.scaling is None:
            return self
        factors = self.scaling.factors(theta)
        scaled = copy(self)
        scaled.design = ScaledDesign(self.plain, factors)
        scaled.products = ScaledProducts(self._plain_products, factors, self.pattern)
        return scaled

    @property
    def divisible(self) -> bool:
        """Whether `on_rows` serves. A user's own family may hold arrays of all the rows."""
        packaged = type(self.family).__module__.startswith("inlavb.")
        return type(self) is RowBlock and packaged and hooks(self.family).divisible()

    def on_rows(self, rows: Array) -> "RowBlock":
        """A copy for the likelihood of some rows, by `rows` and `closed_form` alone."""
        part = copy(self)
        part.response = _unlabelled(self.response).take(rows)
        part.weights = None if self.weights is None else self.weights[rows]
        return part

    def shifted(self, values: Values, eta: Array) -> Array:
        """The predictors as the family takes them."""
        return eta if self.shift is None else eta + self.shift(values)

    def rows(self, values: Values, eta: Array, order: int) -> list[Array]:
        """Each row's weighted log density, less its constant, and its derivatives in η up to `order`."""
        eta = self.shifted(values, eta)
        return self._weigh(hooks(self.family).derivatives(self.response, eta, by_member(values), order))

    def bend_scale(self, values: Values) -> Array | float:
        """For each member, the change in η over which the likelihood's curvature changes."""
        scale = hooks(self.family).bend_scale(values)
        return self.unit if scale is None else scale

    def closed_form(self, values: Values, mean: Array, variance: Array, order: int) -> list[Array] | None:
        """As `expected`, if that takes no quadrature."""
        mean = self.shifted(values, mean)
        closed = hooks(self.family).expected(self.response, mean, variance, by_member(values), order)
        return None if closed is None else self._weigh(closed)

    def expected(self, values: Values, mean: Array, variance: Array, order: int) -> list[Array]:
        """The expectations of `rows` for normal predictors, in closed form or by Gauss–Hermite quadrature."""
        if closed := self.closed_form(values, mean, variance, order):
            return closed
        sd = np.sqrt(np.maximum(variance, 0))
        widest = np.max(sd, initial=0, where=np.isfinite(sd)) / self.unit
        totals = [np.zeros(mean.shape) for _ in range(order + 1)]
        nodes, weights = normal_rule(_RULE_SIZES[np.searchsorted(_RULE_WIDTHS, widest)])
        at_once = max(1, _AT_ONCE // mean.size)
        for start in range(0, len(nodes), at_once):
            part = slice(start, start + at_once)
            for total, table in zip(totals, self.rows(values, mean + nodes[part, None, None] * sd, order)):
                total += np.tensordot(weights[part], table, 1)
        return totals

    def _weigh(self, rows: list[Array]) -> list[Array]:
        return rows if self.weights is None else [self.weights * row for row in rows]

    def expand(self, values: Values, field: Array, order: int = 2) -> Expansion:
        eta = self.design.predictor(field)
        return self.gather(eta, self.rows(values, eta, order))

    def gather(self, eta: Array, rows: list[Array]) -> Expansion:
        return Expansion(rows[0].sum(axis=1), self.design.transpose(rows[1]), eta, tuple(rows[1:]))

    def constant(self, values: Values) -> Array:
        return self._constant(values) if self.held_constant is None else self.held_constant

    def _constant(self, values: Values) -> Array:
        own = hooks(self.family)
        rows = np.atleast_2d(own.constant(self.response, by_member(values)))
        if rows.shape[1] == 1:  # One number serves all.
            total = rows[:, 0] * (len(self.design) if self.weights is None else self.weights.sum())
        else:
            total = self._weigh([rows])[0].sum(axis=1)
        return total + self.log_jacobian + own.joint_log_prior(self.response, values, self.defaults)

    def add_curvature(self, values: Values, expansion: Expansion, precision: Array) -> None:
        """AᵀWA, where W holds each row's −ℓ″."""
        bend = expansion.derivatives[1]
        if (gram := self._fixed_gram()) is None:
            self.products.add_gram(-bend, precision)
        else:
            precision -= bend.sum(axis=1, keepdims=True) * gram

    def _fixed_gram(self) -> Array | None:
        """AᵀWA over W's sum, if θ does not change that, and if its entries are fewer than a pass over the rows."""
        if not self.quadratic or self.scaling is not None or 2 * self.plain.work < len(self.pattern):
            return None
        sources = self.products, self.response, self.weights  # A copy of the block may have others.
        if self._gram is None or not all(map(is_, sources, self._gram[0])):
            bend = self.rows(dict.fromkeys(self.view.hypers, np.ones(1)), np.zeros((1, len(self.design))), 2)[2]
            gram = np.zeros((1, len(self.pattern)))
            self.products.add_gram(bend / (bend.sum() or 1), gram)
            self._gram = sources, gram[0]
        return self._gram[1]

    def opening(self, values: Values, field: Array) -> Expansion:
        """As in fitting a generalised linear model, each row is expanded about its own observation."""
        eta = self.design.predictor(field)
        guess = np.broadcast_to(self.guess, eta.shape)
        value, slope, bend = self.rows(values, guess, 2)
        slope, bend = opening_parabola(slope, bend, self.unit)
        return self.gather(eta, [value, slope + bend * (eta - guess), bend])

    @property
    def guess(self) -> Array:
        """A rough finite value of each row's predictor."""
        return hooks(self.family).start(self.response)

    @property
    def rows_of_eta(self) -> int:
        """How many of the first rows are η. Any further ones are for the predictors of parameters."""
        return len(self.response.y)

    @property
    def own_rows(self) -> Array:
        """Which rows are predictors in their own right, and not combinations of others."""
        return np.ones(len(self.plain), bool)

    def moved_alone(self, values: Values, shift: float) -> Array:
        """At one θ, each row's value when its predictor alone is so many units from its guess."""
        return self.rows(values, self.guess[None] + shift * self.unit, 0)[0]

    def made_concave(self, expansion: Expansion) -> Expansion:
        slope, bend = expansion.derivatives[:2]
        return replace(expansion, derivatives=(slope, -np.abs(bend)))

    def semidefinite(self, weights: Array) -> Array:
        """Weights like these, for which AᵀWA has no negative direction."""
        return np.maximum(weights, 0)

    def add_sensitivity(
        self,
        theta: Array,
        field: Array,
        covariance: Array | None,
        adjoint: Array | None,
        gradient: Array,
        variances: Array | None = None,
    ) -> None:
        """Row by row, the function to differentiate is ℓ + (A · adjoint) ℓ′ + ½ var(η) ℓ″."""
        if not self.view.coordinates and self.scaling is None:
            return
        eta = self.design.predictor(field)
        factors = [None if adjoint is None else self.design.apply(adjoint)]  # Of ℓ′, and then of ℓ″.
        if covariance is not None:
            factors.append((self._variances(covariance) if variances is None else variances) / 2)
        order = 0 if covariance is None and adjoint is None else len(factors)

        def total(values: Values, eta: Array, *factors: Array | None) -> Array:
            value, *derivatives = self.rows(values, eta, order)
            result = value.sum(axis=1) + self.constant(values)
            for factor, row in zip(factors, derivatives):
                if factor is not None:
                    result += np.vecdot(factor, row)
            return result

        self.differentiate(total, theta, gradient, eta, *factors)
        if self.scaling is None:
            return
        # θ also acts through A. The pull is that function's derivative in η.
        _, slope, *higher = self.rows(self.view.values(theta), eta, len(factors) + 1)
        pull = sum((factor * row for factor, row in zip(factors, higher) if factor is not None), slope)
        moved = [(pull, field)]
        if adjoint is not None:
            moved.append((slope, adjoint))
        self.add_scaling_sensitivity(theta, moved, higher[0], covariance, gradient)

    def _variances(self, covariance: Array) -> Array:
        """For a sum weighted by ℓ″. Where the weights keep their proportions, the mean serves for every row."""
        if (gram := self._fixed_gram()) is None:
            return self.products.variances(covariance)
        means = covariance @ (gram * self.pattern.multiplicity)
        return means[:, None].repeat(len(self.design), axis=1)

    def add_scaling_sensitivity(
        self, theta: Array, moved: list[tuple[Array, Array]], bend: Array, covariance: Array | None, gradient: Array
    ) -> None:
        """Add the derivative of Σ by_rowᵀ A(θ) field, over the pairs in `moved`, and of ½ bendᵀ variances(θ)."""
        for coordinate in self.scaling.view.coordinates if self.scaling else ():
            for sign in (1, -1):
                block = self.at(theta + sign * _step_along(coordinate, theta))
                terms = sum(by_row * block.design.apply(field) for by_row, field in moved)
                if covariance is not None:
                    terms = terms + bend * block.products.variances(covariance) / 2
                gradient[:, coordinate] += sign * np.sum(terms, axis=1) / (2 * STEP)


def opening_parabola(slope: Array, bend: Array, unit: float) -> tuple[Array, Array]:
    """Derivatives at a first guess, bounded so that they have a peak near it."""
    bend = np.minimum(bend, -_LEAST_BEND / unit**2)
    steepest = -_LONGEST_OPENING * unit * bend
    return np.clip(slope, -steepest, steepest), bend


@remembered
def _unlabelled(response: Response) -> Response:
    """Its rows are quicker to take."""
    return replace(response, labels=None)


def _step_along(coordinate: int, theta: Array) -> Array:
    return STEP * (np.arange(theta.shape[1]) == coordinate)


def by_member(values: Values) -> Values:
    return {name: value[:, None] for name, value in values.items()}
