"""New rows that need nodes which the fit lacks: an unseen group, or a later time."""

from collections.abc import Sequence
from copy import copy
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.sparse as sparse

from inlavb._errors import InlavbError
from inlavb._linalg.cholesky.analysis import analyse
from inlavb._linalg.gaussian import Constraints, Gaussian
from inlavb._linalg.pattern import Pattern
from inlavb._model.design.matrix import Design
from inlavb._model.design.products import Products
from inlavb._model.design.scaling import ScaledDesign, Scaling
from inlavb._model.model import Component
from inlavb._types import Array
from inlavb.latent._structure import Structure


class Extension:
    """The prior of a term's new nodes given its fitted ones, of which only the `boundary` matter.

    `design` maps the new nodes to the rows.
    """

    def __init__(self, component: Component, extended: Structure, design: Design) -> None:
        self.design, self.component, self._extended = design, component, extended
        old, count = component.structure.size, design.size
        low, high = np.minimum(extended.rows, extended.columns), np.maximum(extended.rows, extended.columns)
        inner, linking = low >= old, (low < old) & (high >= old)
        rows, columns = design.entries()
        self._pattern = Pattern(count, np.r_[low[inner] - old, rows], np.r_[high[inner] - old, columns])
        self._analysis = analyse(self._pattern)
        self._inner = inner, self._pattern.positions(low[inner] - old, high[inner] - old)
        boundary, places = np.unique(low[linking], return_inverse=True)
        self.boundary = component.first + boundary
        self._linking = linking, (high[linking] - old, places)
        matrix = sparse.csr_array(extended.constraints)
        on_new = np.flatnonzero(abs(matrix[:, :old]).sum(axis=1) == 0)
        pinned = extended.pins >= old
        self._constraints = Constraints(
            matrix[on_new][:, old:], extended.pins[pinned] - old, extended.pin_scales[pinned]
        )

    def take(self, rows: Array | slice) -> "Extension":
        """For some of the rows."""
        taken = copy(self)
        taken.design = self.design.take(rows)
        taken.__dict__.pop("_products", None)
        return taken

    @cached_property
    def _products(self) -> Products:
        return self.design.on(self._pattern)

    def at(self, theta: Array) -> tuple[Gaussian, sparse.csr_array]:
        """At one θ, the new nodes' Gaussian, and the matrix that takes the boundary to its precision times its mean."""
        extended = self._extended
        data = extended.data * extended.weights(self.component.view.values(theta[None]))[0, extended.which]
        values = np.bincount(self._inner[1], data[self._inner[0]], len(self._pattern))[None].astype(float)
        stiffness = values[:, self._pattern.diagonal[self._constraints.pins]] * self._constraints.pin_scales
        gaussian = Gaussian.of(self._analysis, values, self._constraints, stiffness)
        if not np.isfinite(gaussian.log_determinant).all():
            raise InlavbError(
                f"Term {self.component.name!r} has a flat prior for the level or trend of a new group or replicate, "
                "so those rows cannot be predicted. Leave them out, or leave this term out of the prediction."
            )
        shape = self.design.size, len(self.boundary)
        return gaussian, sparse.csr_array((-data[self._linking[0]], self._linking[1]), shape)

    def moments(self, theta: Array) -> tuple[Array, Array]:
        """At one θ, each row's own variance, and the new nodes' regression on the boundary."""
        gaussian, link = self.at(theta)
        slopes = gaussian.solve(link.toarray()[None])[0] if len(self.boundary) else np.zeros(link.shape)
        return self._products.variances(gaussian.selected_covariance())[0], slopes

    def draw(self, theta: Array, fields: Array, generator: np.random.Generator) -> Array:
        """At one θ, a draw of the rows' share of the new nodes for each of the fields."""
        gaussian, link = self.at(theta)
        nodes = gaussian.colour(generator.standard_normal((len(fields), gaussian.noise_size)))
        if len(self.boundary):
            nodes += gaussian.solve(np.ascontiguousarray((link @ fields[:, self.boundary].T).T))
        return self.design.apply(nodes)


@dataclass(frozen=True)
class Targets:
    """Linear functions of the field and of new nodes, whose posterior is wanted."""

    design: Design
    extensions: tuple[Extension, ...] = ()
    scaling: Scaling | None = None  # An extension's new nodes are scaled as its term's first node is.

    def take(self, rows: Array | slice) -> "Targets":
        return replace(self, design=self.design.take(rows), extensions=tuple(one.take(rows) for one in self.extensions))

    def evaluate(
        self, fields: Array, theta: Array, points: Array, owners: Array, generator: np.random.Generator
    ) -> Array:
        """The targets at joint draws of the field and θ.

        New nodes are drawn here. They take a factorisation for each θ, so the nearby `points[owners]` stand in for it.
        """
        factors = None if self.scaling is None else self.scaling.factors(theta)
        values = (self.design if factors is None else ScaledDesign(self.design, factors)).predictor(fields)
        for owner in np.unique(owners) if self.extensions else ():
            rows = np.flatnonzero(owners == owner)
            for extension in self.extensions:
                size = 1.0 if factors is None else factors[rows, extension.component.first][:, None]
                values[rows] += size * extension.draw(points[owner], fields[rows], generator)
        return values


def evaluate_together(
    targets: Sequence[Targets],
    fields: Array,
    theta: Array,
    points: Array,
    owners: Array,
    generator: np.random.Generator,
) -> list[Array]:
    """As `Targets.evaluate`, for predictors on the same rows, which must agree on the new nodes of a shared term."""
    extended = [extension.component.first for one in targets for extension in one.extensions]
    if len(set(extended)) == len(extended):
        return [one.evaluate(fields, theta, points, owners, generator) for one in targets]
    seed = int(generator.integers(2**62))
    found = []
    for one in targets:
        fitted = replace(one, extensions=()).evaluate(fields, theta, points, owners, generator)
        total = fitted.copy()
        for extension in one.extensions:
            own = np.random.default_rng([seed, extension.component.first])
            total += replace(one, extensions=(extension,)).evaluate(fields, theta, points, owners, own) - fitted
        found.append(total)
    return found
