"""New rows that need nodes which the fit lacks: an unseen group, or a later time."""

from collections.abc import Callable, Sequence
from copy import copy
from dataclasses import dataclass, replace

import numpy as np

from inlavb._errors import InlavbError
from inlavb._linalg.gaussian import Gaussian
from inlavb._model.design.matrix import Design
from inlavb._model.design.scaling import ScaledDesign, Scaling
from inlavb._model.model import Component
from inlavb._model.new_nodes import NewPrior
from inlavb._model.owners import noise_by_owner, owner_batches
from inlavb._types import Array
from inlavb.latent._structure import Structure

_NUMBERS_AT_ONCE = 1_000_000


@dataclass(frozen=True)
class DenseLaw:
    """At one θ, the rows' share of some new nodes, given the values x on their boundary.

    For a row whose `features` are k, with W the `whitener`, its mean is kᵀWᵀWx, and its variance is its entry of
    `variances` less `explained` times |Wk|².
    """

    features: Callable[[slice], Array]
    whitener: Array
    variances: Array
    explained: float = 0.0


class Extension:
    """A term's new nodes, with their `prior` given the fitted nodes on the `boundary`.

    `design` maps the new nodes to the rows.
    """

    def __init__(self, component: Component, extended: Structure, design: Design) -> None:
        self.design = design
        self.component = component
        self.prior = NewPrior(extended, component.structure.size, *design.entries())
        self.boundary = component.first + self.prior.boundary

    def take(self, rows: Array | slice) -> "Extension":
        """For some of the rows."""
        taken = copy(self)
        taken.design = self.design.take(rows)
        return taken

    def at(self, theta: Array) -> tuple[Gaussian, Array]:
        """As `NewPrior.at`, for a batch of θ."""
        noise, links = self.prior.at(self.component.view.values(theta), len(theta))
        if not np.isfinite(noise.log_determinant).all():
            raise InlavbError(
                f"Term {self.component.name!r} has a flat prior for the level or trend of a new group or replicate, "
                "so those rows cannot be predicted. Leave them out, or leave this term out of the prediction."
            )
        return noise, links

    def dense_law(self, theta: Array) -> DenseLaw:
        noise, links = self.at(theta[None])
        identity = np.eye(len(self.boundary))
        slopes = noise.solve(np.ascontiguousarray(self.prior.pull(links, identity)))
        variances = self.design.on(self.prior.pattern).variances(noise.selected_covariance())[0]
        return DenseLaw(lambda rows: self.design.take(rows).apply(slopes).T, identity, variances)

    def expected(self, theta: Array, fields: Array) -> Array:
        """At one θ, the mean of the rows' share of the new nodes, given each of the fields."""
        noise, links = self.at(theta[None])
        return self.design.apply(noise.solve(np.ascontiguousarray(self.prior.pull(links, fields[:, self.boundary]))))

    def draw(
        self, points: Array, owners: Array, fields: Array, generator: np.random.Generator, jointly: bool = True
    ) -> Array:
        """The new nodes, for each of the fields and its θ, which is `points[owners]`.

        Unless `jointly`, only each row's own distribution need be right.
        """
        prior = self.prior
        nodes, for_pins = noise_by_owner(owners, prior.size, len(prior.constraints.pins), generator)
        for some, turns in owner_batches(owners, _NUMBERS_AT_ONCE // (prior.analysis.entries + len(prior.link_rows))):
            noise, links = self.at(points[some])
            for rows, white in zip(turns, np.concatenate([nodes[turns], for_pins[turns]], axis=2)):
                drawn = noise.colour(white)
                if len(self.boundary):
                    drawn += noise.solve(np.ascontiguousarray(prior.pull(links, fields[rows[:, None], self.boundary])))
                nodes[rows] = drawn
        return nodes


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
        for extension in self.extensions:
            nodes = extension.draw(points, owners, fields, generator)
            values += extension.design.apply(
                nodes if factors is None else nodes * factors[:, [extension.component.first]]
            )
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
