"""The interface of a latent model: from a term's columns to nodes, their prior, and each row's share of them."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, Protocol

import numpy as np
import pandas as pd

from inlavb._errors import InlavbError
from inlavb._types import Array, Values
from inlavb.latent._structure import Structure
from inlavb.priors._base import Parameter
from inlavb.priors._defaults import Defaults

# What a model chose about its nodes beyond the user's options, in plain values that a saved fit can hold.
Choice = Mapping[str, Any]
USUAL: Choice = {}


def term_error(term: str, message: str) -> InlavbError:
    return InlavbError(f"Term {term!r}: {message}")


@contextmanager
def naming(term: str) -> Iterator[None]:
    """Put the term's name before the message of any error raised inside."""
    try:
        yield
    except InlavbError as error:
        raise term_error(term, str(error)) from None


@dataclass(frozen=True)
class Rows:
    """A term's inputs on some rows, as named Series under the user's index, with no missing value.

    `geometry` is the frame's active geometry, if it has one, and may have gaps.
    """

    columns: list[pd.Series]
    group: pd.Series | None = None
    replicate: pd.Series | None = None
    geometry: Any = None


@dataclass(frozen=True)
class Setting:
    """What a latent model is built from.

    observed: the rows with a response. Nodes and default priors come from these, so that other rows change nothing.
    everything: all rows, for what they alone can say: the polygons of a graph, or the period of a cycle.
    constrain: whether to sum to zero, as the user asked or by the model's default.
    scale: the user's `scale=`, or None.
    choice: from a pilot or a saved fit. None leaves the model free, and `USUAL` asks for its plainest form, whose
        nodes are the rows of its table.
    """

    name: str
    observed: Rows
    everything: Rows
    defaults: Defaults
    constrain: bool = False
    scale: bool | None = None
    choice: Choice | None = field(default_factory=dict)

    @property
    def scaled(self) -> bool:
        """Whether an intrinsic model is scaled to a generalised variance of 1. R-INLA's are not."""
        return not self.defaults.r_inla if self.scale is None else self.scale

    def error(self, message: str) -> InlavbError:
        return term_error(self.name, message)


@dataclass(frozen=True)
class Pilot:
    """A fit at the hyperparameters' mode.

    value: one of the term's hyperparameters there, by name.
    variance: the typical posterior variance of a row's predictor, in the term's units, or 0 if that is unknown.
    """

    value: Callable[[str], float]
    variance: float


class NewNodes(Protocol):
    """The law of `size` new nodes given all the fitted ones, at the first member of a batch of hyperparameters."""

    size: int

    def take(self, nodes: Array) -> "NewNodes":
        """Some of them."""

    def correlations(self, values: Values, nodes: Array) -> Array:
        """For each of these nodes, a row k of its correlations with the fitted ones."""

    def prior(self, values: Values) -> tuple[Array, float, float]:
        """W, v and s, where a node has the mean kᵀWᵀWx given the fitted x, and the variance v − s |Wk|²."""

    def draw(self, values: Values, fitted: Array, generator: np.random.Generator, jointly: bool = True) -> Array:
        """A draw of the new nodes for each row of `fitted`, which here has its own member of the batch.

        Unless `jointly`, only each node's own distribution need be right.
        """


@dataclass(frozen=True)
class Projection:
    """Row i's effect is Σⱼ weights[i, j] · x[indices[i, j]]. Without `indices`, `weights` has a column a node.

    Rows may need nodes that the fit lacks, such as a new group or a later time. `extended` is then a prior, under
    the same hyperparameters, whose first nodes are the fitted ones and whose others are new. Only the conditional of
    the new nodes given the fitted ones is taken from it, with those constraints and pins that lie on new nodes alone.
    Where that prior would be dense, `new_nodes` gives the conditional itself, and each row takes one node.

    `factor` is a pair (vertices, matrix) that makes the row of weights on the nodes Σⱼ weights[i, j] ·
    matrix[vertices[i, j]]. There are then no `indices`.
    """

    indices: Array | None
    weights: Array
    extended: Structure | None = None
    new_nodes: NewNodes | None = None
    factor: tuple[Array, Array] | None = None

    @classmethod
    def onto(cls, nodes: Array, extended: Structure | None = None) -> "Projection":
        """Each row takes one node whole."""
        return cls(np.asarray(nodes, dtype=np.int64)[:, None], np.ones((len(nodes), 1)), extended)

    def above(self, other: "Projection") -> "Projection":
        """These rows, which need no new nodes, and then the other's. Both have `indices`."""
        width = max(self.weights.shape[1], other.weights.shape[1])
        indices, weights = [], []
        for part in (self, other):
            assert part.indices is not None
            padding = (0, 0), (0, width - part.weights.shape[1])
            indices.append(np.pad(part.indices, padding, mode="edge"))
            weights.append(np.pad(part.weights, padding))
        return replace(other, indices=np.vstack(indices), weights=np.vstack(weights))


@dataclass
class Table:
    """Which nodes `fit.random` shows under one key, and their labels.

    With a `projection`, a label's value is no single node but the sum that it gives.
    """

    labels: pd.Index
    nodes: Array = field(default_factory=lambda: np.zeros(0, np.int64))
    projection: Projection | None = None

    def __post_init__(self) -> None:
        if not len(self.nodes):
            self.nodes = np.arange(len(self.labels))


class Effect:
    """A latent model built on data. Its options in `f(...)` are the keyword-only arguments of its constructor.

    parameters: the hyperparameters, whose names are the keys of the values that `structure` is given.
    tables: by the suffix of their key in `fit.random`, which is "" for the main one.
    description: a few words for the summary, such as "cyclic rw2, period 366".
    notes: sentences for the summary on what was decided for the user.
    labelled_by_rows: whether the main table's labels are values of the term's columns. Values that have no node,
        such as a later time without a response, are then added to it by projection.
    labelled_by_nodes: False if that table is to show those values alone.
    ordered_by_labels: whether renaming levels, or shuffling rows, would put its nodes in another order.
    provisional: whether its nodes are a first guess, which `refinement` may replace.
    choice: what a saved fit must hand back, beside the options, to get the same nodes.
    """

    intrinsic: ClassVar[bool] = False  # If so it sums to zero by default, and can carry the level of a model.
    spatial: ClassVar[bool] = False  # If so it takes two coordinate columns or one of geometry, not one column.
    also_labels: ClassVar[bool] = False  # If so a spatial model takes one column of labels too.
    # If so it applies `setting.constrain` itself. Otherwise a sum-to-zero constraint is put on its main table.
    constrains_itself: ClassVar[bool] = False
    # Options that take a formula such as "~ z". The model gets each as a frame of covariates on the observed rows,
    # or unread if its saved choice has their "slopes".
    formula_options: ClassVar[tuple[str, ...]] = ()

    parameters: list[Parameter]
    structure: Structure
    tables: dict[str, Table]
    labelled_by_rows = labelled_by_nodes = True
    ordered_by_labels = False
    provisional = False
    choice: Choice = USUAL

    def __init__(self, setting: Setting, description: str) -> None:
        self.name, self.description = setting.name, description
        self.notes: list[str] = []

    def project(self, rows: Rows) -> Projection:
        """Each row's share of the nodes. The observed rows of the setting never need new nodes."""
        raise NotImplementedError

    def refinement(self, pilot: Pilot | None) -> Choice | None:
        """A choice to be built again with, or None if these nodes will do. `pilot` is None if the pilot failed."""
        return None

    def findings(self, median: Callable[[str], float]) -> list[str]:
        """Reasons, each with a remedy, to distrust this term, given its hyperparameters' posterior medians by name."""
        return []

    def error(self, message: str) -> InlavbError:
        return term_error(self.name, message)

    def naming(self) -> AbstractContextManager[None]:
        return naming(self.name)
