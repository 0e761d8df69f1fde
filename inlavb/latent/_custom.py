"""A user's own latent model."""

from collections.abc import Sequence
from typing import Any, ClassVar

import numpy as np
import pandas as pd
import scipy.sparse as sparse

from inlavb._errors import InlavbError, listing
from inlavb._linalg.pattern import Pattern
from inlavb._spatial.graphs.labels import sorted_order
from inlavb._types import Array, Values
from inlavb.latent._base import Effect, Projection, Rows, Setting, Table, naming, term_error
from inlavb.latent._extension import FittedFirst
from inlavb.latent._iid import Levels
from inlavb.latent._matrices import checked_precision
from inlavb.latent._plane import Plane
from inlavb.latent._structure import Structure
from inlavb.priors._base import Parameter, Prior
from inlavb.priors._hyper import Range

_PRECISION_WORK = 4e5  # Nanoseconds. A guess at the time that a user's code takes to build a small sparse matrix.


class LatentModel:
    r"""A latent model of one's own, for `f(column, model=MyModel)` or an instance.

    .. math:: x \sim \text{Normal}(0, Q(\theta)^{-1})

    A subclass lists its `parameters` θ and defines `precision`, which gives Q. There is a node for each distinct value
    of the column. The term takes `by=`, `group=`, `replicate=` and constraints like any other. To load a saved fit that
    has one, give `inlavb.load` the class in `context=`.

    Attributes
    ----------
    parameters : sequence of Parameter
        The hyperparameters, each with its default prior.

    References
    ----------
    Rue and Held (2005).

    Examples
    --------
    >>> import inlavb
    >>> import numpy as np
    >>> from inlavb.latent import LatentModel, Parameter
    >>> class Brownian(LatentModel):
    ...     parameters = [Parameter("sd", inlavb.priors.PCSd(20, 0.01), initial=5)]
    ...
    ...     def precision(self, labels, sd):
    ...         places = labels.to_numpy() + 1.0
    ...         return np.linalg.inv(sd**2 * np.minimum.outer(places, places))
    >>> areas = inlavb.datasets.load("columbus")
    >>> areas["ring"] = areas.DISCBD.round()
    >>> fit = inlavb.fit("CRIME ~ f(ring, model=Brownian)", areas)
    >>> fit.hyper.index.tolist()
    ['gaussian.sd', 'ring.sd']
    """

    parameters: Sequence[Parameter] = ()

    def precision(self, labels: pd.Index, *args: Any, **values: Any) -> Any:
        """The positive definite precision matrix of the nodes, sparse or dense.

        The matrix must be smooth in the parameters, and a sparse one must keep its pattern. To predict at new labels it
        is called with the old and the new together, and must then leave the old ones the same joint distribution.

        Parameters
        ----------
        labels : pandas.Index
            The nodes: the column's distinct values, sorted.
        *args, **values
            Each parameter comes as a keyword argument, a float on its natural scale.

        Examples
        --------
        >>> import inlavb
        >>> import pandas as pd
        >>> import scipy.sparse
        >>> class Widening(inlavb.latent.LatentModel):
        ...     def precision(self, labels, sd):
        ...         return scipy.sparse.diags_array(1 / (sd**2 * labels.to_numpy()))
        >>> Widening().precision(pd.Index([1, 4]), sd=0.5).diagonal().tolist()
        [4.0, 1.0]
        """
        raise InlavbError(f"{type(self).__name__} has no precision. Define precision(self, labels, <parameters>).")


class Custom(Effect):
    source: ClassVar[Any]  # Set on the subclass that stands for one user's model until it is built.

    def __init__(self, setting: Setting, source: LatentModel | type[LatentModel]) -> None:
        try:
            self._model = source() if isinstance(source, type) else source
        except TypeError as error:
            raise setting.error(f"the model cannot be made without arguments ({error}). Pass an instance.") from error
        super().__init__(setting, type(self._model).__name__)
        self._levels = Levels(setting.observed.columns[0])
        with self.naming():
            self.parameters = _checked_parameters(self._model.parameters)
        self.structure = self._fitted = _Supplied(self._model, self._levels.labels, self.name)
        self.tables = {"": Table(self._levels.labels)}
        column = setting.observed.columns[0]
        self._categories = column.cat.categories if isinstance(column.dtype, pd.CategoricalDtype) else None

    def project(self, rows: Rows) -> Projection:
        nodes, new = self._levels.locate(rows.columns[0])
        if not len(new):
            return Projection.onto(nodes)
        labels, count = self._levels.labels.append(new), self._fitted.size
        if self._categories is None:
            order = sorted_order(labels)
        else:
            order = np.argsort(self._categories.get_indexer(labels) % (len(self._categories) + 1), kind="stable")
        problem = f"the labels {listing(new)} have no data in the fit, and {self.description} does not extend to them"
        try:
            whole = _Supplied(self._model, labels[order].rename(self._levels.labels.name), self.name)
        except (InlavbError, LookupError) as error:
            raise self.error(f"{problem} ({error}). Drop those rows.") from error
        fitted = np.flatnonzero(order < count)
        if not np.array_equal(order[fitted], np.arange(count)) or not whole.has_marginal(self._fitted, fitted):
            raise self.error(f"{problem}: with them, the fitted nodes have another distribution. Drop those rows.")
        extended = FittedFirst(whole, order >= count)
        return Projection.onto(extended.places[np.argsort(order)[nodes]], extended)


def effect_class(source: LatentModel | type[LatentModel]) -> type[Effect]:
    return type("Custom", (Custom,), {"source": source})


def _checked_parameters(parameters: Any) -> list[Parameter]:
    if not isinstance(parameters, list | tuple) or not all(isinstance(one, Parameter) for one in parameters):
        raise InlavbError("the model's `parameters` must be a list of inlavb.latent.Parameter.")
    names = [one.name for one in parameters]
    for one in parameters:
        if (
            not str(one.name).isidentifier()
            or names.count(one.name) > 1
            or one.name.startswith(("group_", "replicate_"))
        ):
            raise InlavbError(
                f"the parameter {one.name!r} needs another name: one that is a Python name, is used once, and does not "
                "start with 'group_' or 'replicate_'."
            )
        if not isinstance(one.prior, Prior):
            raise InlavbError(f"the parameter {one.name!r} has the prior {one.prior!r}. Give one of inlavb.priors.")
        if not one.low < one.initial < one.high:
            raise InlavbError(
                f"the parameter {one.name!r} starts at {one.initial:g}, outside its range ({one.low:g}, {one.high:g}). "
                "Correct initial=, low= or high=."
            )
    return list(parameters)


class _Supplied(Structure):
    """Each entry of the user's matrix has a weight of its own."""

    def __init__(self, model: LatentModel, labels: pd.Index, term: str) -> None:
        self._model, self._labels, self._term = model, labels, term
        # An entry may be zero at the start, as with rho = 0, so the pattern comes from other values too.
        self._probes = [_near_start(model.parameters, shift) for shift in (0.0, 0.37, -0.61)]
        with naming(term):
            given = [model.precision(labels, **probe) for probe in self._probes]
            matrices = [checked_precision(matrix) for matrix in given]
        if any(matrix.shape[0] != len(labels) for matrix in matrices):
            raise term_error(term, f"the precision matrix has {matrices[0].shape[0]} rows for {len(labels)} labels.")
        used = sum(map(abs, matrices[1:]), abs(matrices[0]))
        ends = used.nonzero() if sparse.issparse(given[0]) else np.triu_indices(len(labels))
        self._pattern = pattern = Pattern(len(labels), *ends)
        super().__init__(len(labels), pattern.rows, pattern.columns, np.ones(len(pattern)), np.arange(len(pattern)))
        self._plane = Plane(self, self.constraints)
        self.work = 2 * (_PRECISION_WORK + 100 * len(pattern)) + self._plane.work
        if not np.isfinite(self._plane.gaussian(self._entries(self._probes[0])[None]).log_determinant).all():
            raise term_error(
                term,
                "the precision matrix is not positive definite at the initial values. Correct it, or for a singular "
                'matrix use model="generic".',
            )

    def _entries(self, values: dict[str, float]) -> Array:
        try:
            matrix = sparse.triu(sparse.coo_array(self._model.precision(self._labels, **values)), format="coo")
        except np.linalg.LinAlgError:  # The search backs away from such values, as from any failed factorisation.
            return np.full(len(self._pattern), np.nan)
        matrix.eliminate_zeros()
        pattern = self._pattern
        places = pattern.positions(matrix.row, matrix.col)
        if ((pattern.rows[places] != matrix.row) | (pattern.columns[places] != matrix.col)).any():
            raise term_error(
                self._term,
                f"at {values} the precision matrix has entries that are zero near the initial values. Keep its "
                "pattern fixed, or return a dense array.",
            )
        return np.bincount(places, matrix.data, len(pattern))

    def weights(self, values: Values) -> Array:
        names = [one.name for one in self._model.parameters]
        members = zip(*(values[name] for name in names)) if names else [()]
        return np.array([self._entries(dict(zip(names, member))) for member in members])

    def log_determinant(self, values: Values) -> Array:
        return self._plane.gaussian(self.weights(values)).log_determinant

    def has_marginal(self, other: "_Supplied", nodes: Array) -> bool:
        """Whether `other` is this prior's distribution of `nodes`, as judged by the covariances times a vector."""
        vector = np.zeros((1, self.size))
        vector[0, nodes] = np.random.default_rng(0).standard_normal(len(nodes))
        whole = self._plane.gaussian(self._entries(self._probes[1])[None]).solve(vector)[:, nodes]
        part = other._plane.gaussian(other._entries(self._probes[1])[None]).solve(vector[:, nodes])
        return bool(np.linalg.norm(whole - part) <= 1e-6 * np.linalg.norm(part))


def _near_start(parameters: Sequence[Parameter], shift: float) -> dict[str, float]:
    """Each parameter moved by its own amount, so that no two cancel."""
    values = {}
    for place, one in enumerate(parameters):
        scale = Range(one.low, one.high)
        values[one.name] = scale.value(scale.theta(np.array([float(one.initial)])) + shift / np.sqrt(1 + place))[0]
    return values
