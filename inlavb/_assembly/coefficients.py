"""A formula's coefficients: their priors, and whether the data can tell them apart."""

import numpy as np

from inlavb._assembly.prior_book import PriorBook
from inlavb._errors import InlavbError, listing, warn
from inlavb._types import Array, Values
from inlavb.latent._structure import Structure
from inlavb.priors._base import Prior
from inlavb.priors._defaults import Defaults
from inlavb.priors._standard import Fixed, Flat, Normal

_AT_ONCE = 1_000_000  # Numbers, so that a large matrix is not copied whole.


class IndependentNormals(Structure):
    """A precision of zero is a flat prior."""

    def __init__(self, means: Array, precisions: Array) -> None:
        nodes = np.arange(len(means))
        super().__init__(len(means), nodes, nodes, precisions, np.zeros(len(means), np.int64))
        self.mean, self.start, self.rank = means, means, int(np.count_nonzero(precisions))
        self._log_product = np.log(precisions[precisions > 0]).sum(keepdims=True)

    def weights(self, values: Values) -> Array:
        return np.ones((1, 1))

    def log_determinant(self, values: Values) -> Array:
        return self._log_product


class Coefficients:
    """`names` are all of them. Those held by a `Fixed` prior are no nodes: their values are in `held`.

    level: the typical size of the predictor, which without an intercept the slopes may have to make up.
    intercept: its default prior.
    """

    def __init__(
        self,
        names: list[str],
        matrix: Array,
        prefix: str,
        book: PriorBook,
        defaults: Defaults,
        level: float | None,
        intercept: Prior,
    ) -> None:
        self.names = [prefix + name for name in names]
        sds = _sds(matrix)
        scale = defaults.scale if level is None else float(np.hypot(defaults.scale, level))
        priors = [
            book.coefficient(full, intercept if name == "Intercept" else _default(sd, scale, defaults))
            for full, name, sd in zip(self.names, names, sds)
        ]
        self.free = np.array([not isinstance(prior, Fixed) for prior in priors], dtype=bool)
        self.held = np.array([prior.value if isinstance(prior, Fixed) else 0.0 for prior in priors])
        self.labels = tuple(name for name, free in zip(self.names, self.free) if free)
        moments = [
            (one.mean, one.sd**-2) if isinstance(one, Normal) else (0, 0)
            for one in priors
            if not isinstance(one, Fixed)
        ]
        means, precisions = np.array(moments, dtype=float).reshape(-1, 2).T
        self.structure = IndependentNormals(means, precisions)
        if len(self.labels):
            columns = matrix if self.free.all() else matrix[:, self.free]
            _check_distinct(self.labels, columns, sds[self.free], precisions > 0, level is None)

    def split(self, matrix: Array) -> tuple[Array, Array]:
        """The free coefficients' columns, and the held ones' offset."""
        return (matrix, np.zeros(len(matrix))) if self.free.all() else (matrix[:, self.free], matrix @ self.held)


def _sds(matrix: Array) -> Array:
    """Of each column, and exactly 0 for a constant one."""
    varying = np.flatnonzero((matrix != matrix[0]).any(axis=0))
    sds = np.zeros(matrix.shape[1])
    for some in np.array_split(varying, 1 + matrix.size // _AT_ONCE):
        if len(some):
            sds[some] = np.std(np.ascontiguousarray(matrix.T[some]), axis=1, ddof=1)
    return sds


def _default(sd: float, scale: float, defaults: Defaults) -> Prior:
    if defaults.r_inla:
        return Normal(0, 1000**0.5)
    return Normal(0, 10 * scale / sd) if sd else Flat()


def spans_constant(matrix: Array) -> bool:
    """Whether some combination of the columns is the same in every row, as a whole set of dummies is."""
    if not matrix.shape[1]:
        return False
    scaled = matrix / np.maximum(np.abs(matrix).max(axis=0), 1e-300)
    return bool(np.allclose(scaled @ np.linalg.lstsq(scaled, np.ones(len(matrix)))[0], 1, atol=1e-8))


def _check_distinct(names: tuple[str, ...], matrix: Array, sds: Array, proper: Array, has_level: bool) -> None:
    constant = sds <= 1e-13 * np.abs(matrix[0])
    for place in np.flatnonzero(constant):
        is_intercept = names[place].rpartition(":")[2] == "Intercept"
        if not is_intercept and (has_level or constant.sum() > 1 or not matrix[0, place]):
            raise InlavbError(
                f"The covariate {names[place]!r} is constant ({matrix[0, place]:g}) on the rows with a response, so "
                "its effect cannot be estimated. Drop it, or merge the levels of an empty combination."
            )
    varying = np.flatnonzero(~constant)
    if len(varying) < 2:
        return
    standard = matrix[:, varying] - (matrix.mean(axis=0)[varying] if constant.any() else 0)
    products = standard.T @ standard
    products /= np.sqrt(np.outer(np.diag(products), np.diag(products)))
    twins = np.argwhere(np.triu(np.abs(products) > 1 - 1e-13, 1))
    if len(twins) and len(matrix) > 2:
        first, second = (names[place] for place in varying[twins[0]])
        raise InlavbError(f"The covariate {second!r} duplicates {first!r}, up to units. Drop one of them.")
    values, vectors = np.linalg.eigh(products)
    if values[0] < 1e-13 * values[-1] and len(matrix) > len(names):
        involved = varying[np.abs(vectors[:, 0]) > 1e-6]
        problem = f"The covariates {listing([names[place] for place in involved], 8)} are linearly dependent"
        if not proper[involved].any():
            raise InlavbError(f"{problem}, so their effects cannot be told apart. Drop one of them.")
        warn(f"{problem}, so only their priors tell their effects apart. Drop one of them.")
