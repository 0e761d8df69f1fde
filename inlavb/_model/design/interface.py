"""What the engine asks of a design, η = Ax + offset. Fields, values by row and entries have a leading batch axis."""

from typing import Protocol

from inlavb._linalg.pattern import Pattern
from inlavb._model.design.matrix import Design
from inlavb._model.design.products import SecondOrder
from inlavb._types import Array


class RowDesign(Protocol):
    """A `Design` stores every row. Another kind may store a subject once, and give it several adjacent rows."""

    @property
    def size(self) -> int:
        """The length of the field."""

    @property
    def offset(self) -> Array: ...

    @property
    def work(self) -> int:
        """Roughly the operations that its curvature takes."""

    @property
    def subjects(self) -> Design:
        """The stored rows: what all the rows of a subject have in common."""

    @property
    def owners(self) -> Array | slice:
        """Indexing by this repeats each subject's value on its rows."""

    def __len__(self) -> int: ...

    def take(self, subjects: slice, /) -> "RowDesign":
        """The rows of some subjects."""

    def with_subjects(self, subjects: Design) -> "RowDesign":
        """The same rows, where the subjects have other weights on their nodes."""

    def apply(self, field: Array) -> Array:
        """Ax."""

    def predictor(self, field: Array) -> Array:
        """Ax + offset."""

    def transpose(self, by_row: Array) -> Array:
        """Aᵀ times a vector."""

    def entries(self) -> tuple[Array, Array]:
        """The rows and columns of AᵀWA's non-zero entries."""

    def on(self, pattern: Pattern) -> SecondOrder:
        """Its second-order sums, on a pattern that holds its `entries`."""
