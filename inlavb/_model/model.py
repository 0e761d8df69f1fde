"""A latent Gaussian model: x ~ N(mean, Q(θ)⁻¹) under linear constraints, and likelihood blocks."""

from dataclasses import dataclass
from functools import partial
from typing import NoReturn

import numpy as np
import scipy.sparse as sparse

from inlavb._errors import InlavbError
from inlavb._linalg.entries import block_diagonal
from inlavb._linalg.gaussian import AnyAnalysis, Constraints, Gaussian
from inlavb._linalg.pattern import Pattern
from inlavb._machine import memory_limit, reuse_freed_memory
from inlavb._model.hyperparameters import Hyperparameters, View
from inlavb._model.likelihood.blocks import Block, RowBlock
from inlavb._model.prior_matrices import Bases
from inlavb._model.ranks import ranks_by_data
from inlavb._types import Array, Values
from inlavb.latent._structure import Structure

_COPIES_OF_FACTOR = 4  # A factor, its padding, its inverse and working space.
_COPIES_OF_PATTERN = 24  # Its indices and precisions, and a covariance for each of a dozen points of θ.
_STIFF = 1e-3  # A pin scale below this marks a prior whose large entries round its flat directions badly.
_MOST_TRENDS = 64  # Of one term. Their basis is dense.


@dataclass(frozen=True)
class Component:
    """Consecutive nodes with their own prior: a term, or a formula's coefficients, whose names are `labels`."""

    name: str
    first: int
    structure: Structure
    view: View
    labels: tuple[str, ...] = ()
    hub: bool = False  # Whether its nodes meet most others, and so are best eliminated last.
    hidden: bool = False  # Whether its nodes only serve a likelihood, so that no result shows them.
    labelled: bool = False  # Whether the order of its nodes is only that of their labels.

    @property
    def nodes(self) -> slice:
        return slice(self.first, self.first + self.structure.size)


@dataclass(frozen=True)
class Setting:
    """A model at a batch of θ: the prior's precision on the pattern, and the blocks with their hyperparameters."""

    theta: Array
    precision: Array
    blocks: list[Block]
    values: list[Values]

    @property
    def row_blocks(self) -> list[RowBlock]:
        return _not_quadratic(self.blocks)


def _not_quadratic(blocks: list[Block]) -> list[RowBlock]:
    return [block for block in blocks if isinstance(block, RowBlock) and not block.quadratic]


class Model:
    """The joint density π(θ) · p(x | θ) · Π p(y | x, θ), with a factor for each block (Rue, Martino and Chopin 2009).

    pattern: the non-zero entries of the posterior's precision, Q + AᵀWA, which are the same at every θ.
    work: roughly the nanoseconds of one Newton step. Choices made from it repeat on any machine, as timings would not.
    """

    def __init__(self, components: list[Component], blocks: list[Block], hypers: Hyperparameters) -> None:
        reuse_freed_memory()
        self.components = components
        self.blocks = blocks
        self.hypers = hypers
        self.quadratic = all(block.quadratic for block in blocks)
        self.coupled = any(block.coupled for block in blocks)
        self.row_blocks = _not_quadratic(blocks)

        structures = [component.structure for component in components]
        self.size = components[-1].nodes.stop
        self.mean = np.concatenate([structure.mean for structure in structures])
        self.start = np.concatenate([structure.start for structure in structures])
        named = (part.first + np.arange(len(part.labels)) for part in components)
        self.coefficients = np.concatenate([np.zeros(0, np.int64), *named])
        self.constraints = _constraints(components, blocks)

        # Ordering a vast pattern takes minutes and gigabytes itself. Its factor has at least the priors' entries.
        in_priors = [np.bincount(part.structure.which).max(initial=0) for part in components]
        if (least := self._bytes(sum(in_priors), sum(in_priors))) > memory_limit():
            self._refuse("over", least, in_priors)

        own = [(part.first + part.structure.rows, part.first + part.structure.columns) for part in components]
        rows, columns = zip(*own, *(block.entries() for block in blocks))
        self.pattern = Pattern(self.size, np.concatenate(rows), np.concatenate(columns))
        self._ranks = ranks_by_data(self.pattern, blocks, [part.nodes for part in components if part.labelled])
        self.analysis = self.analyse(self.pattern)
        self.bases = Bases(self.pattern, [self._basis(part, *entries) for part, entries in zip(components, own)])
        self._trends = _stiff_trends(components)
        self.pin_factors = _pin_factors(components)
        for block in blocks:
            block.attach(self.pattern)

        # The constants of the prior's density and of a Gaussian integral over the field, which nearly cancel.
        free = self.size - self.constraints.count
        flat = free - sum(structure.rank for structure in structures)
        self.log_flat_volume = flat * np.log(2 * np.pi) / 2
        self.work = self._step_work()

    def _step_work(self) -> float:
        """The factors are nanoseconds for each operation, entry of the factor, and node."""
        low_rank = self.constraints.width
        factorising = self.analysis.operations / 15 + 12 * self.analysis.entries + 40 * self.size
        constraining = low_rank * (self.analysis.entries + low_rank * self.size / 5)
        likelihood = sum(block.work for block in self.blocks)
        return factorising + (constraining + likelihood)

    @property
    def setting_work(self) -> float:
        """What a new θ costs before any Newton step: the nanoseconds of `at` and `log_normaliser`."""
        return sum(part.structure.work for part in self.components) + sum(block.constant_work for block in self.blocks)

    @property
    def prior_sensitivity_work(self) -> float:
        """The same for `prior_sensitivity`."""
        return sum(part.structure.difference_work(len(part.view.coordinates)) for part in self.components)

    @property
    def row_count(self) -> int:
        """The rows of `row_blocks`, which leave out quadratic blocks."""
        return sum(len(block.design) for block in self.row_blocks)

    def _basis(self, component: Component, rows: Array, columns: Array) -> tuple[int, Array, Array, Array]:
        structure = component.structure
        with np.errstate(all="ignore"):
            count = structure.weights(component.view.values(self.hypers.initial[None])).shape[1]
        return count, structure.which, self.pattern.positions(rows, columns), structure.data

    def analyse(self, pattern: Pattern) -> AnyAnalysis:
        """Analyse this model's pattern or a wider one, unless its factor would not fit in memory."""
        hubs = [np.arange(part.first, part.nodes.stop) for part in self.components if part.hub]
        analysis = self.constraints.analyse(pattern, np.concatenate([np.zeros(0, np.int64), *hubs]), self._ranks)
        if (needed := self._bytes(analysis.entries, len(pattern))) > memory_limit():
            self._refuse("about", needed, [analysis.column_counts[part.nodes].sum() for part in self.components])
        return analysis

    def _bytes(self, in_factor: float, in_pattern: float) -> float:
        """What a fit takes, from the entries of its factor and of its pattern."""
        columns = self.constraints.width * self.size
        return 8.0 * (_COPIES_OF_FACTOR * (in_factor + columns) + _COPIES_OF_PATTERN * in_pattern)

    def _refuse(self, how: str, needed: float, entries: list[int]) -> NoReturn:
        """`entries` has each component's share of the factor's."""
        columns = [part.structure.imposed.width * self.size for part in self.components]
        largest = self.components[int(np.argmax(np.add(entries, columns)))]
        raise InlavbError(
            f"The model needs {how} {needed / 1e9:,.1f} GB, and the limit is {memory_limit() / 1e9:,.1f} GB. Most of "
            f"it is for the term {largest.name!r}, with {largest.structure.size:,} nodes. Use a coarser mesh, fewer "
            'groups or bins, model="iid" in an interaction, or a machine with more memory (INLAVB_MEMORY_GB sets the '
            "limit)."
        )

    def spread_nodes(self, part: Component, count: int) -> Array:
        """Up to so many of a component's free nodes, to stand for all. Labels have no say in which."""
        nodes = part.first + part.structure.free_nodes
        if self._ranks is not None:
            nodes = nodes[np.argsort(self._ranks[nodes])]
        return nodes[np.linspace(0, len(nodes) - 1, min(count, len(nodes))).round().astype(int)]

    def describe(self, node: int) -> str:
        """A node's coefficient or term, for a message."""
        part = next(part for part in self.components if node < part.nodes.stop)
        return f"the coefficient {part.labels[node - part.first]!r}" if part.labels else f"the term {part.name!r}"

    def at(self, theta: Array) -> Setting:
        """Q(θ) = Σ weightₖ(θ) · Bₖ, for fixed matrices Bₖ, and the blocks at each row of `theta`."""
        weights = [part.structure.weights(part.view.values(theta)) for part in self.components]
        precision = self.bases.combine(weights, len(theta))
        blocks = [block.at(theta) for block in self.blocks]
        return Setting(theta, precision, blocks, [block.view.values(theta) for block in blocks])

    def log_normaliser(self, setting: Setting) -> Array:
        """All of the log joint density that is free of the field, plus ½ log 2π for each of its dimensions."""
        total = self.hypers.log_prior(setting.theta) + self.log_flat_volume
        for part in self.components:
            total += part.structure.log_determinant(part.view.values(setting.theta)) / 2
        for block, values in zip(setting.blocks, setting.values):
            total += block.constant(values)
        return total

    def centred(self, field: Array) -> Array:
        """The field less its prior mean, and less any trend that a stiff prior ignores but would round badly."""
        centred = field - self.mean
        for nodes, basis in self._trends:
            centred[:, nodes] -= (centred[:, nodes] @ basis) @ basis.T
        return centred

    def prior_terms(self, setting: Setting, field: Array) -> tuple[Array, Array]:
        """The exponent of the field's prior, −½ (x − mean)ᵀ Q (x − mean), and its gradient."""
        centred = self.centred(field)
        pull = self.pattern.multiply(setting.precision, centred, self.bases.entries)
        return -0.5 * np.vecdot(centred, pull), np.negative(pull, out=pull)

    def gaussian(self, setting: Setting, precision: Array, analysis: AnyAnalysis | None = None) -> Gaussian:
        """Factorise posterior precisions, given on the model's pattern or on that of `analysis`."""
        pins = self.constraints.pins
        stiffness = precision[:, :0]
        if len(pins):
            stiffness = setting.precision[:, self.pattern.diagonal[pins]] * self.constraints.pin_scales
            precision = precision.copy()
        return Gaussian.of(analysis or self.analysis, precision, self.constraints, stiffness)

    def prior_sensitivity(self, theta: Array, field: Array, covariance: Array | None, adjoint: Array | None) -> Array:
        """The derivative in θ of log π(θ) + p + adjointᵀ∇p + ½ tr(covariance · ∇²p), for the field's log prior p."""
        gradient = self.hypers.prior_gradient(theta)
        if not gradient.size:
            return gradient
        centred = self.centred(field)
        moved = centred if adjoint is None else self.centred(field + 2 * adjoint)
        traces = self.bases.traces(moved, centred, covariance)
        for part, span in zip(self.components, self.bases.spans):
            part.view.differentiate(partial(_prior_part, part.structure, traces[:, span]), theta, gradient)
        return gradient


def _constraints(components: list[Component], blocks: list[Block]) -> Constraints:
    parts = [part.structure.imposed for part in components]
    matrix = block_diagonal([part.matrix for part in parts])
    if links := [block.links for block in blocks if block.links is not None]:
        matrix = sparse.vstack([matrix, *links], format="csr")
    pins = np.concatenate([component.first + part.pins for component, part in zip(components, parts)])
    pin_scales = np.concatenate([part.pin_scales for part in parts])
    basis = None
    if any(part.basis is not None for part in parts):
        basis = block_diagonal([part.span for part in parts])
    return Constraints(matrix, pins.astype(np.int64), pin_scales, basis)


def _stiff_trends(components: list[Component]) -> list[tuple[slice, Array]]:
    """The nodes of each stiff prior, and an orthonormal basis of the directions in which it is flat."""
    return [
        (part.nodes, np.linalg.qr(part.structure.null.T.toarray())[0])
        for part in components
        if 0 < part.structure.null.shape[0] <= _MOST_TRENDS and part.structure.pin_scales.min(initial=1) < _STIFF
    ]


def _pin_factors(components: list[Component]) -> Array:
    """By node, over its prior precision. Where it has none of its own, its pin stands for the data's."""
    factors = np.ones(components[-1].nodes.stop)
    for part in components:
        factors[part.first + part.structure.pins] = np.maximum(part.structure.pin_scales, 1)
    return factors


def _prior_part(structure: Structure, traces: Array, values: Values) -> Array:
    """½ log|Q| − ½ Σ weightₖ · traceₖ: what depends on θ in one component's share of `prior_sensitivity`."""
    weights = structure.weights(values).reshape(-1, *traces.shape)
    return (structure.log_determinant(values).reshape(-1, len(traces)) - np.vecdot(weights, traces)) / 2
