"""Mean field: q(x) Π q(θⱼ) with q(x) Gaussian, its evidence lower bound (ELBO), and one sweep of its updates.

The hyperparameters' factors and the rows' sites determine q(x). That takes one sparse factorisation and a selected
inverse, which for subjects that are eliminated before the coefficients is the block-arrow inverse.
"""

from dataclasses import dataclass, field
from functools import partial

import numpy as np

from inlavb._errors import InlavbError
from inlavb._inference.conditional.log_posterior import unless_imprecise
from inlavb._inference.conditional.mode import find_mode
from inlavb._inference.mfvb.energies import (
    Energy,
    Moments,
    PriorPiece,
    QuadraticPiece,
    Refit,
    RowEnergy,
    RowPiece,
    Rule,
)
from inlavb._inference.mfvb.grid_factor import Factor, GridFactor
from inlavb._inference.mfvb.wishart_factor import WishartFactor
from inlavb._model.likelihood.blocks import RowBlock
from inlavb._model.model import Model, Setting
from inlavb._types import Array
from inlavb.priors._covariance import Covariance

_MOST_WEIGHTS = 40_000  # Of a term whose matrix must be remade, entry by entry, hundreds of times a sweep.


@dataclass
class Parameters:
    """The factor of each free hyperparameter, and the sites of each of `model.row_blocks`."""

    factors: dict[str, Factor]
    sites: list[Array]

    @property
    def vector(self) -> Array:
        locations = [factor.location for factor in self.factors.values()]
        return np.concatenate([np.zeros(0), *locations, *(sites.ravel() for sites in self.sites)])

    def moved(self, vector: Array) -> "Parameters":
        sizes = [len(factor.location) for factor in self.factors.values()] + [sites.size for sites in self.sites]
        parts = iter(np.split(vector, np.cumsum(sizes, dtype=int)))
        factors = {name: factor.moved(next(parts)) for name, factor in self.factors.items()}
        return Parameters(factors, [next(parts).reshape(2, -1) for _ in self.sites])


@dataclass
class State:
    """The field's factor that some parameters give. The ELBO is -inf if they give none."""

    parameters: Parameters
    elbo: float
    precision: Array
    moments: Moments
    energies: list[tuple[list[str], Energy]] = field(default_factory=list)
    traces: dict[str, Array] = field(default_factory=dict)
    refits: list[Refit] = field(default_factory=list)


class MeanField:
    """With `at_mode`, rows are expanded at the mean, as in Laplace's method, and a sweep need not raise the ELBO."""

    def __init__(self, model: Model, at_mode: list[bool] | None = None) -> None:
        self.model = model
        bases = [model.bases.matrix[span] for span in model.bases.spans]
        self._priors = [PriorPiece(model, *pair) for pair in zip(model.components, bases)]
        self._blocks = [
            RowPiece(block, flag) if isinstance(block, RowBlock) else QuadraticPiece(model, block)
            for block, flag in zip(model.blocks, at_mode or [False] * len(model.blocks))
        ]
        self.ascends = not any(isinstance(piece, RowPiece) and piece.at_mode for piece in self._blocks)
        for piece, basis in zip(self._priors, bases):
            if basis.shape[0] > _MOST_WEIGHTS and piece.names:
                raise InlavbError(
                    f"MFVB cannot fit the term {piece.component.name!r}: it would remake all {basis.shape[0]:,} "
                    "entries of its precision hundreds of times a sweep. Use method='auto', 'infvb' or 'mcmc', or a "
                    "'basis' or 'matern' term."
                )

    def start(self) -> State:
        model = self.model
        mode = find_mode(model, model.at(model.hypers.initial[None]), None)
        if mode.problems[0]:
            raise InlavbError(f"The fit failed: {mode.problems[0]}")
        factors: dict[str, Factor] = {}
        for hyper in model.hypers.free:
            if isinstance(hyper, Covariance):
                factors[hyper.name] = WishartFactor(hyper, self._subjects(hyper), hyper.initial)
            elif hyper.size > 1:
                raise InlavbError(f"MFVB has no factor for {hyper.name!r}. Use method='auto' or 'mcmc'.")
            else:
                factors[hyper.name] = GridFactor.initial(hyper)
        parts = [part for block, part in zip(model.blocks, mode.point.expansions) if not block.quadratic]
        sites = [np.r_[part.derivatives[0] - part.derivatives[1] * part.eta, -part.derivatives[1]] for part in parts]
        state = self.evaluate(Parameters(factors, sites), mode.point.field)
        if not np.isfinite(state.elbo):
            raise InlavbError("MFVB finds no start at which the ELBO is finite. Use method='auto' or 'mcmc'.")
        return state

    def _subjects(self, hyper: Covariance) -> int:
        """How many independent vectors share a covariance. Its update needs Σ⁻¹'s entries as the only weights."""
        place = next(place for place, piece in enumerate(self._priors) if hyper.name in piece.names)
        component = self._priors[place].component
        span = self.model.bases.spans[place]
        if span.stop - span.start != hyper.size:
            raise InlavbError(
                f"MFVB cannot fit the term {component.name!r}: it has no closed form for unstructured groups of that "
                "model. Use method='auto' or 'mcmc', or a model such as 'besag' or 'iid'."
            )
        return component.structure.rank // hyper.order

    def centre(self, factors: dict[str, Factor]) -> Array:
        return np.concatenate([np.zeros(0), *(factor.location for factor in factors.values())])

    def _rule(self, factors: dict[str, Factor], names: list[str], rough: bool = False) -> Rule:
        """The product of the named factors' rules."""
        theta, masses = self.centre(factors)[None], np.ones(1)
        for name in names:
            points, own = factors[name].rule(rough)
            theta = np.repeat(theta, len(own), axis=0)
            theta[:, self.model.hypers.places[name]] = np.tile(points, (len(masses), 1))
            masses = np.outer(masses, own).ravel()
        return theta, masses

    def evaluate(self, parameters: Parameters, field: Array) -> State:
        """`field` is any point that meets the constraints. A near one loses fewer digits."""
        model, factors = self.model, parameters.factors
        setting = Setting(self.centre(factors)[None], np.zeros((1, len(model.pattern))), [], [])
        for prior in self._priors:
            prior.add_precision(self._rule(factors, prior.names), setting.precision)
        precision, gradient = setting.precision.copy(), model.prior_terms(setting, field)[1]
        remaining = iter(parameters.sites)
        sites = [None if block.quadratic else next(remaining) for block in model.blocks]
        rules = [self._rule(factors, piece.names) for piece in self._blocks]
        for piece, rule, own in zip(self._blocks, rules, sites):
            piece.add_expansion(rule, field, own, precision, gradient)
        gaussian = model.gaussian(setting, precision)
        moments = Moments(field + gaussian.solve(gradient), gaussian.selected_covariance())
        state = State(parameters, -np.inf, precision, moments)
        imprecise = unless_imprecise(model, setting, moments.mean, moments.covariance, [""])[0]
        if imprecise or not np.isfinite(gaussian.log_determinant[0]):
            return state

        centred = moments.mean - model.mean
        second = (model.pattern.outer(centred, centred) + moments.covariance * model.pattern.multiplicity)[0]
        free = model.size - model.constraints.count
        elbo = (free - gaussian.log_determinant[0]) / 2 + model.log_flat_volume
        elbo += sum(factor.share for factor in factors.values())
        for prior in self._priors:
            traces, (theta, masses) = prior.traces(second), self._rule(factors, prior.names)
            state.traces |= dict.fromkeys(prior.names, traces)
            state.energies.append((prior.names, prior.energy(traces)))
            elbo += masses @ state.energies[-1][1](theta)
        for piece, rule, own in zip(self._blocks, rules, sites):
            energy = RowEnergy(piece, moments) if isinstance(piece, RowPiece) else piece.energy(moments)
            state.energies.append((piece.names, energy))
            if isinstance(energy, RowEnergy) and own is not None:
                state.refits.append(energy.refit(rule, own))
                elbo += state.refits[-1].value
            else:
                elbo += rule[1] @ energy(rule[0])
        if np.isfinite(elbo) and all(np.isfinite(refit.change).all() for refit in state.refits):
            state.elbo = float(elbo)
        return state

    def sweep(self, state: State) -> tuple[Parameters, Array]:
        """Refit each factor in turn, and the sites. Also return how far each number moved, in about its own sds."""
        factors, changes = dict(state.parameters.factors), [np.zeros(0)]
        for name, old in state.parameters.factors.items():
            if isinstance(old, WishartFactor):
                factors[name] = old.refitted(state.traces[name])
            elif isinstance(old, GridFactor):
                factors[name] = old.refitted(partial(self._energy_of, name, factors, state))
            changes.append((factors[name].location - old.location) / factors[name].spread)
        changes += [refit.change.ravel() for refit in state.refits]
        return Parameters(factors, [refit.sites for refit in state.refits]), np.concatenate(changes)

    def _energy_of(self, name: str, factors: dict[str, Factor], state: State, points: Array) -> Array:
        """The log joint density at values of one hyperparameter, averaged over every other factor."""
        total = np.zeros(len(points))
        for names, energy in state.energies:
            if name in names:
                theta, masses = self._rule(factors, [other for other in names if other != name], rough=True)
                theta = np.tile(theta, (len(points), 1))
                theta[:, self.model.hypers.places[name]] = np.repeat(points, len(masses), axis=0)
                total += energy(theta).reshape(len(points), -1) @ masses
        return total
