"""Gaussian approximations that are better than Laplace's, by refitting each row's quadratic stand-in, its site.

One iteration covers three methods, which differ in how a site is refitted:

- Gaussian variational Bayes averages the row's derivatives over the current Gaussian.
- Expectation propagation averages over that Gaussian with the row's true likelihood put back in place of its site.
- Grouped quadrature puts back all the rows that share a node, along their common direction, and averages over
  the Gaussian across it. It integrates a small group's effect exactly, which the other two cannot.

The log density is the evidence lower bound, plus what putting each row or group back adds to it.
"""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from inlavb._inference.conditional.approximation import Conditional, split
from inlavb._inference.conditional.clusters import Clusters
from inlavb._inference.conditional.laplace import unless_imprecise
from inlavb._inference.conditional.mode import allowance, combine, curvature, dot, find_mode
from inlavb._inference.conditional.tilted import Tilted
from inlavb._model.likelihood.blocks import Expansion, RowBlock
from inlavb._model.model import Model, Setting
from inlavb._types import Array, Values

_MOST_SWEEPS = 100


class Variational:
    """A block's rows under a Gaussian whose sites have `slope` and `weight` at the mean `eta`.

    value: the block's share of the log density.
    slope, weight, third: the refitted sites' derivatives at `eta`.
    """

    def __init__(
        self, block: RowBlock, values: Values, covariance: Array, eta: Array, slope: Array, weight: Array
    ) -> None:
        self._block, self._eta, self.variance = block, eta, block.products.variances(covariance)
        value, self.slope, bend = block.expected(values, eta, self.variance, 2)
        self.value, self.weight, self.third = np.sum(value + weight * self.variance / 2, axis=1), -bend, eta[:, :0]

    def expected(self, values: Values) -> Array:
        """The expected log-likelihood at other hyperparameters."""
        return self._block.expected(values, self._eta, self.variance, 0)[0].sum(axis=1) + self._block.constant(values)


@dataclass
class Sites:
    """Without `clusters`, one for each of `model.row_blocks`, this is Gaussian variational Bayes.

    A state is the mean, then each block's sites as their slopes at η = 0 and their weights.
    """

    model: Model
    clusters: list[Clusters | None] | None = None
    missed: float = 0.0  # The skewness in other terms' clusters, as a share of that in these.
    top: float | None = None  # The log density at θ's mode, when integrating about it.

    def relaxed(self, near: Conditional) -> "Sites":
        return replace(self, top=near.log_density)

    @property
    def _cells(self) -> int:
        """Roughly the size of a table of rows by quadrature nodes."""
        nodes = 4 if self.clusters is None else 10 if not any(self.clusters) else 25
        return nodes * self.model.row_count

    @property
    def work(self) -> float:
        return 4 * (3 * self.model.work + 30 * self._cells)

    @property
    def memory(self) -> float:
        return self.model.analysis.memory + 56 * self._cells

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
        model = self.model
        setting = model.at(theta)
        field, sites, problems = self._begin(setting, start)
        damping, previous, safe = np.ones(len(theta)), np.full(len(theta), np.inf), sites
        normaliser = model.log_normaliser(setting)
        for sweep in range(_MOST_SWEEPS):
            expansions = self._expansions(setting, field, sites)
            precision = curvature(setting, expansions)
            gaussian = model.gaussian(setting, precision)
            step = gaussian.solve(combine(model, setting, field, expansions).gradient)
            field = field + np.where(np.isfinite(step), step, 0)
            covariance, expansions = gaussian.selected_covariance(), self._expansions(setting, field, sites)
            wanted, fits, pull, misfit = self._refit(setting, covariance, expansions)
            step = gaussian.solve(pull)
            misfit += dot(step, pull) + 0 * gaussian.log_determinant
            value = model.prior_terms(setting, field)[0] - gaussian.log_determinant / 2 + normaliser
            value += sum(fit.value for fit in fits) + sum(part.value for part in expansions)
            allowed = 3e-4 if self.top is None else 3e-3 * allowance(self.top - value)
            active = ~(misfit < allowed * (1 + model.size / 2000)) & np.array([not problem for problem in problems])
            if not active.any() or sweep == _MOST_SWEEPS - 1:
                break
            # Sites that leave no Gaussian go back halfway. Sites that oscillate are damped from then on.
            broken = ~np.isfinite(misfit)[:, None]
            damping = np.where(misfit < 0.9 * previous, np.minimum(1.2 * damping, 1), np.maximum(0.6 * damping, 0.1))
            retreat = (sites + safe) / 2 if sweep else np.zeros_like(sites)
            safe = np.where(broken, safe, sites)
            sites = np.where(broken, retreat, sites + damping[:, None] * (wanted - sites))
            previous = np.where(broken[:, 0], previous, misfit)
            for member in np.flatnonzero(broken[:, 0] & (damping <= 0.1)):
                problems[member] = "the likelihood leaves no Gaussian approximation. Use method='mcmc'."
        for member in np.flatnonzero(active):
            problems[member] = "the Gaussian approximation did not converge. Use method='mcmc'."

        field = field + step
        gradient = model.prior_sensitivity(theta, field, covariance, None)
        for block in setting.blocks:
            if block.quadratic:
                block.add_sensitivity(theta, field, covariance, None, gradient)
        for block, fit in zip(setting.row_blocks, fits):
            block.differentiate(fit.expected, theta, gradient)
            if block.scaling is not None:
                moved = [(fit.slope - fit.weight * block.design.apply(step), field)]
                block.add_scaling_sensitivity(theta, moved, -fit.weight, covariance, gradient)
        return split(
            unless_imprecise(model, setting, field, covariance, problems),
            theta=theta,
            log_density=value,
            gradient=gradient,
            state=np.concatenate([field, sites + damping[:, None] * (wanted - sites)], axis=1),
            mean=field,
            precision=precision,
            covariance=covariance,
            thirds=np.concatenate([theta[:, :0], *(fit.third for fit in fits)], axis=1, dtype=np.float32),
        )

    def _begin(self, setting: Setting, start: Array | None) -> tuple[Array, Array, list[str]]:
        size = self.model.size
        if start is not None and start.shape[1] > size:
            return start[:, :size], start[:, size:], [""] * len(start)
        mode = find_mode(self.model, setting, start)
        parts = [part for block, part in zip(setting.blocks, mode.point.expansions) if not block.quadratic]
        sites = [(part.derivatives[0] - part.derivatives[1] * part.eta, -part.derivatives[1]) for part in parts]
        return mode.point.field, np.concatenate([setting.theta[:, :0], *sum(sites, ())], axis=1), mode.problems

    def _expansions(self, setting: Setting, field: Array, sites: Array) -> list[Expansion]:
        expansions, first = [], 0
        for block, values in zip(setting.blocks, setting.values):
            if block.quadratic:
                expansions.append(block.expand(values, field))
                continue
            assert isinstance(block, RowBlock)
            eta, count = block.design.predictor(field), len(block.design)
            level, weight = sites[:, first : first + count], sites[:, first + count : first + 2 * count]
            expansions.append(block.gather(eta, [eta[:, :0], level - weight * eta, -weight]))
            first += 2 * count
        return expansions

    def _refit(
        self, setting: Setting, covariance: Array, expansions: list[Expansion]
    ) -> tuple[Array, list, Array, Array]:
        """The new sites, their fits, their pull on the field, and a bound on their change to the covariance."""
        fits: list[Variational | Tilted] = []
        wanted = [setting.theta[:, :0]]
        pull, misfit = np.zeros(expansions[0].gradient.shape), np.zeros(len(covariance))
        for block, values, part in zip(setting.blocks, setting.values, expansions):
            if isinstance(block, RowBlock) and not block.quadratic and part.eta is not None:
                slope, weight = part.derivatives[0], -part.derivatives[1]
                kind = Variational if self.clusters is None else partial(Tilted, self.clusters[len(fits)])
                fit = kind(block, values, covariance, part.eta, slope, weight)
                fits.append(fit)
                wanted += [fit.slope + fit.weight * part.eta, fit.weight]
                pull += block.design.transpose(fit.slope - slope)
                change = fit.weight - weight
                misfit += dot(change * fit.variance, change / (np.abs(weight) + np.abs(fit.weight) + 1e-300))
        return np.concatenate(wanted, axis=1), fits, pull, misfit
