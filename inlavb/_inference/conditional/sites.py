"""Gaussian approximations that are better than Laplace's, by refitting each row's quadratic stand-in, its site.

A site is level · η − ½ weight · η². The prior times the sites is a Gaussian, whose precision is Q + Aᵀ diag(weight) A.
One iteration covers three methods, which differ in how a site is refitted:

- Gaussian variational Bayes averages the row's derivatives over that Gaussian (Opper and Archambeau 2009).
- Expectation propagation averages over it with the row's true likelihood put back in place of its site (Minka 2001).
- Grouped quadrature puts back all the rows that share a node, along their common direction, and averages over
  the Gaussian across it. It integrates a small group's effect exactly, which the other two cannot.

The log density is the evidence lower bound, plus what putting each row or group back adds to it.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from inlavb._inference.conditional.approximation import Batch, Conditional, joined_thirds
from inlavb._inference.conditional.clusters import Clusters
from inlavb._inference.conditional.coupled import Coupled
from inlavb._inference.conditional.differences import add_forward_differences
from inlavb._inference.conditional.log_posterior import combine, curvature, dot, row_expansions, unless_imprecise
from inlavb._inference.conditional.mode import allowance, find_mode, size_factor
from inlavb._inference.conditional.site_steps import Damping, by_block, restrain
from inlavb._inference.conditional.tilted import Tilted
from inlavb._inference.conditional.within_groups import correct_within_groups
from inlavb._linalg.gaussian import Gaussian
from inlavb._model.likelihood.blocks import Expansion, RowBlock
from inlavb._model.model import Model, Setting
from inlavb._types import Array, Values

_MOST_SWEEPS = 100
_PATIENCE = 15  # Sweeps. A misfit that does not halve in so many is the quadrature's noise, or a cycle.
_TOLERANCE = 3e-4  # Of the misfit, in a search.
_RELAXED_TOLERANCE = 3e-3  # In an integration.
_WORTH_PARTING = 0.3  # The share of a batch still active, at which the rest may be finished.
_PARTING_WORK = 2e6  # Nanoseconds of sweeps that they may waste first, since finishing twice costs that in Python.

_NO_GAUSSIAN = "the likelihood leaves no Gaussian approximation. Use method='mcmc'."


class Variational:
    """A block's rows under a Gaussian whose sites have `slope` and `weight` at the mean `eta`.

    value: the block's share of the log density.
    slope, weight, third: the refitted sites' derivatives at `eta`.
    """

    def __init__(
        self, block: RowBlock, values: Values, covariance: Array, eta: Array, slope: Array, weight: Array
    ) -> None:
        self._block = block
        self._eta = eta
        self.variance = block.products.variances(covariance)
        value, self.slope, bend = block.expected(values, eta, self.variance, 2)
        self.value = np.sum(value + weight * self.variance / 2, axis=1)
        self.weight = -bend
        self._values = values

    @property
    def third(self) -> Array:
        """At the mean, where the rows' expectations stand in for a tilted distribution's."""
        return self._block.rows(self._values, self._eta, 3)[3]

    def rises(self, others: list[Values], change: Array) -> Array:
        """For each of some other hyperparameters, the rise in the expected `rows`, with each mean moved by `change`."""
        eta = self._eta + change
        here, *moved = (self._block.expected(values, eta, self.variance, 0)[0] for values in (self._values, *others))
        return np.array(moved) - here


Refit = Variational | Tilted | Coupled


@dataclass
class Sweep:
    """The Gaussian that some sites give, and the sites refitted under it.

    step: how far the refitted sites would move the mean.
    misfit: that step's squared length in sds, plus a bound on the squared relative change of the covariance.
    """

    mean: Array
    precision: Array
    gaussian: Gaussian
    covariance: Array
    log_density: Array
    fits: list[Refit]
    refitted: Array
    step: Array
    misfit: Array


@dataclass
class Sites:
    """Without `clusters`, one for each of `model.row_blocks`, this is Gaussian variational Bayes.

    A state is the mean, then each block's sites as their levels and their weights.
    """

    model: Model
    clusters: list[Clusters | None] | None = None
    missed: float = 0.0  # The skewness in other terms' clusters, as a share of that in these.
    nodes: int = 4  # Roughly how many times a sweep evaluates each row.
    within_groups: bool = False  # Whether to correct the coefficients' covariance by `within_groups.py`.
    top: float | None = None  # The log density at θ's mode, when integrating about it.

    def __call__(self, theta: Array, start: Array | None) -> list[Conditional]:
        points = self._iterate(theta, start)
        failed = [member for member, point in enumerate(points) if point.problem]
        if failed and start is not None and start.shape[1] > self.model.size:
            # A neighbour's sites can be a worse start than Laplace's own.
            for member, point in zip(failed, self._iterate(theta[failed], start[failed, : self.model.size])):
                points[member] = point
        return points

    @np.errstate(all="ignore")
    def _iterate(self, theta: Array, start: Array | None) -> list[Conditional]:
        """Members leave the batch as they finish, so that a slow one does not cost a sweep of all."""
        model = self.model
        setting = model.at(theta)
        normaliser = model.log_normaliser(setting)
        field, sites, first_problems = self._begin(setting, start)
        problems = np.array(first_problems, dtype=object)
        damping = Damping.fresh(sites)
        members = np.arange(len(theta))
        found: dict[int, Conditional] = {}
        least = np.full((_MOST_SWEEPS + _PATIENCE, len(theta)), np.inf)  # The least misfit yet, by sweeps remaining.
        wasted = 0.0
        for remaining in reversed(range(_MOST_SWEEPS)):
            sweep = self._sweep(setting, field, sites, normaliser)
            field = sweep.mean
            if damping.safe is None and start is not None and start.shape[1] > model.size:
                problems[~np.isfinite(sweep.misfit)] = _NO_GAUSSIAN  # Laplace's sites are then the quicker start.
            active = ~(sweep.misfit < self._tolerance(sweep.log_density)) & (problems == "")
            least[remaining, members] = lowest = np.fmin(least[remaining + 1, members], sweep.misfit)
            if remaining < _MOST_SWEEPS - _PATIENCE:
                given_up = active & ((lowest > least[remaining + _PATIENCE, members] / 2) | (not remaining))
                problems[given_up] = "the Gaussian approximation did not converge. Use method='mcmc'."
                active &= ~given_up
            left = np.count_nonzero(active)
            wasted += (len(active) - left) * self.work / 4
            parting = not left or (left <= _WORTH_PARTING * len(active) and wasted > _PARTING_WORK)
            if parting:
                points = self._finish(setting, sweep, damping.towards(sites, sweep.refitted), list(problems))
                found.update(zip(members.tolist(), points))
                if not left:
                    break
            sites = damping.advance(sites, sweep.refitted, sweep.misfit)
            problems[damping.hopeless(sweep.misfit)] = _NO_GAUSSIAN
            del sweep  # Or two sets of tables would be in memory at once.
            if parting:
                members, field, sites, problems, normaliser = (
                    part[active] for part in (members, field, sites, problems, normaliser)
                )
                damping = damping.take(active)
                setting = model.at(theta[members])
                wasted = 0.0
        return [found[member] for member in range(len(theta))]

    def _finish(self, setting: Setting, sweep: Sweep, sites: Array, problems: list[str]) -> list[Conditional]:
        mean = sweep.mean + sweep.step
        thirds = [] if self.clusters is None else [fit.third for fit in sweep.fits]
        batch = Batch(
            theta=setting.theta,
            log_density=sweep.log_density,
            gradient=self._gradient(setting, mean, sweep),
            state=np.concatenate([mean, sites], axis=1),
            mean=mean,
            precision=sweep.precision,
            covariance=sweep.covariance,
            thirds=joined_thirds(self.model, setting.theta, thirds),
            problems=unless_imprecise(self.model, setting, mean, sweep.covariance, problems),
        )
        if self.within_groups:
            grouped = [(block, fit) for block, fit in zip(setting.row_blocks, sweep.fits) if isinstance(fit, Tilted)]
            correct_within_groups(self.model, setting.theta, grouped, sweep.gaussian, batch.precision, batch.covariance)
        points = batch.conditionals()
        for point, settled in zip(points, (sweep.misfit < _TOLERANCE * size_factor(self.model)).tolist()):
            point.settled = settled
        return points

    def _refit(self, place: int, block: RowBlock) -> Callable[..., Refit]:
        if self.clusters is None:
            return Variational
        return partial(Coupled if block.coupled else Tilted, self.clusters[place])

    def _begin(self, setting: Setting, start: Array | None) -> tuple[Array, Array, list[str]]:
        """A field, sites and any problems: a neighbour's if there are some, or else Laplace's."""
        size = self.model.size
        if start is not None and start.shape[1] > size:
            return start[:, :size], start[:, size:], [""] * len(start)
        mode = find_mode(self.model, setting, start)
        sites = [setting.theta[:, :0]]
        for expansion in row_expansions(setting, mode.point.expansions):
            slope, bend = expansion.derivatives[:2]
            sites += [slope - bend * expansion.eta, -bend]
        return mode.point.field, np.concatenate(sites, axis=1), mode.problems

    def _sweep(self, setting: Setting, field: Array, sites: Array, normaliser: Array) -> Sweep:
        model = self.model
        expansions = _site_expansions(setting, field, sites)
        precision = curvature(setting, expansions)
        gaussian = model.gaussian(setting, precision)
        to_mean = gaussian.solve(combine(model, setting, field, expansions).gradient)
        mean = field + np.where(np.isfinite(to_mean), to_mean, 0)
        covariance = gaussian.selected_covariance()
        log_density = model.prior_terms(setting, mean)[0] - gaussian.log_determinant / 2 + normaliser

        fits: list[Refit] = []
        refitted = [setting.theta[:, :0]]
        pull = np.zeros(mean.shape)
        misfit = 0 * gaussian.log_determinant  # NaN if there is no Gaussian.
        for block, values, expansion in zip(setting.blocks, setting.values, expansions):
            if block.quadratic:
                log_density += block.expand(values, mean, 1).value
                continue
            assert isinstance(block, RowBlock) and expansion.eta is not None
            eta = block.design.predictor(mean)
            weight = -expansion.derivatives[1]
            slope = expansion.derivatives[0] - weight * (eta - expansion.eta)
            fit = self._refit(len(fits), block)(block, values, covariance, eta, slope, weight)
            fits.append(fit)
            log_density += fit.value
            refitted += [fit.slope + fit.weight * eta, fit.weight]
            pull += block.design.transpose(fit.slope - slope)
            change = fit.weight - weight
            misfit += dot(change * fit.variance, change / (np.abs(weight) + np.abs(fit.weight) + 1e-300))
        step = gaussian.solve(pull)
        misfit += dot(step, pull)
        return Sweep(
            mean, precision, gaussian, covariance, log_density, fits, np.concatenate(refitted, 1), step, misfit
        )

    def _tolerance(self, log_density: Array) -> Array | float:
        allowed = _TOLERANCE if self.top is None else _RELAXED_TOLERANCE * allowance(self.top - log_density)
        return allowed * size_factor(self.model)

    def _gradient(self, setting: Setting, mean: Array, sweep: Sweep) -> Array:
        """At converged sites the log density is stationary in them, so only θ's direct effect counts."""
        theta = setting.theta
        gradient = self.model.prior_sensitivity(theta, mean, sweep.covariance, None)
        for block in setting.blocks:
            if block.quadratic:
                block.add_sensitivity(theta, mean, sweep.covariance, None, gradient)
        for block, fit in zip(setting.row_blocks, sweep.fits):
            if not block.view.coordinates and block.scaling is None:
                continue
            # The step that remains is small, but a parameter that trades with the intercept magnifies it.
            change = block.design.apply(sweep.step)
            if block.view.coordinates:
                add_forward_differences(block, partial(fit.rises, change=change), theta, gradient)
            if block.scaling is not None:
                slope = fit.slope - fit.weight * change
                block.add_scaling_sensitivity(theta, [(slope, mean)], -fit.weight, sweep.covariance, gradient)
        return gradient

    def relaxed(self, near: Conditional) -> "Sites":
        return replace(self, top=near.log_density)

    @property
    def lineage(self) -> tuple:
        return Sites, self.model, self.clusters

    def restrain(self, known: Array, predicted: Array) -> None:
        """Keep, in place, states that were predicted from known ones to those that leave a Gaussian."""
        size = self.model.size
        restrain(self.model.row_blocks, known[:, size:], predicted[:, size:])

    @cached_property
    def work(self) -> float:
        """Four sweeps, each a factorisation, its selected inverse and the likelihood in every cell, then a gradient."""
        model = self.model
        total = model.setting_work + model.prior_sensitivity_work + 4 * 3 * model.work
        for block in model.row_blocks:
            table = (block.nodes if block.coupled else self.nodes) * len(block.design) * block.row_work
            total += 4 * table + len(block.view.coordinates) * (table / 2 + block.constant_work)
        return total

    @property
    def memory(self) -> float:
        """The factor, and seven numbers for each cell of a table of rows by quadrature nodes."""
        return self.model.analysis.memory + 56 * self.nodes * self.model.row_count


def _site_expansions(setting: Setting, field: Array, sites: Array) -> list[Expansion]:
    """Each block at a field, with sites in place of any likelihood that is not quadratic. Their values are left out."""
    expansions = []
    remaining = by_block(setting.row_blocks, sites)
    for block, values in zip(setting.blocks, setting.values):
        if block.quadratic:
            expansions.append(block.expand(values, field))
            continue
        assert isinstance(block, RowBlock)
        level, weight = next(remaining)
        eta = block.design.predictor(field)
        slope = level - weight * eta
        expansions.append(Expansion(np.zeros(len(eta)), block.design.transpose(slope), eta, (slope, -weight)))
    return expansions
