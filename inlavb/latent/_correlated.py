"""Several correlated effects for each subject, such as an intercept and a slope."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from inlavb._types import Array, Values
from inlavb.latent._base import Effect, Projection, Setting, Table
from inlavb.latent._iid import Levels
from inlavb.latent._structure import Structure
from inlavb.priors._base import Prior
from inlavb.priors._covariance import (
    CovarianceParameter,
    HuangWand,
    InverseWishart,
    log_determinant_of,
    precision_of,
)

MOST_EFFECTS = 30


class SubjectBlocks(Structure):
    """Q = I ⊗ Σ⁻¹. Subject i's effect k is node i · `order` + k, and the weights are Σ⁻¹'s upper triangle."""

    def __init__(self, subjects: int, order: int) -> None:
        self.subjects, self.order = subjects, order
        self._upper = one, other = np.triu_indices(order)
        first, which = order * np.arange(subjects)[:, None], np.tile(np.arange(len(one)), subjects)
        super().__init__(subjects * order, (first + one).ravel(), (first + other).ravel(), np.ones(len(which)), which)

    def weights(self, values: Values) -> Array:
        return precision_of(values["cov"])[:, self._upper[0], self._upper[1]]

    def log_determinant(self, values: Values) -> Array:
        return -self.subjects * log_determinant_of(values["cov"])


class Correlated(Effect):
    """`labels` name the effects, and `scales` are their plausible sizes."""

    labelled_by_rows = False
    ordered_by_labels = True

    def __init__(self, setting: Setting, labels: Sequence[str], scales: Array) -> None:
        self.labels, order = tuple(labels), len(labels)
        if order > MOST_EFFECTS:
            raise setting.error(
                f"it has {order:,} correlated effects, and the limit is {MOST_EFFECTS}. Drop some, or split them "
                "between tags."
            )
        self.levels = Levels(setting.observed.columns[0])
        subjects = self.levels.labels
        super().__init__(setting, f"{order} correlated effects" if order > 1 else f"iid effects of {labels[0]}")
        prior = _r_inla_prior(order) if setting.defaults.r_inla else HuangWand(2, 3 * scales)
        self.parameters = [CovarianceParameter("cov", prior, labels=self.labels, sds=tuple(scales / 2))]
        self.structure = SubjectBlocks(len(subjects), order)
        self.tables = {"": Table(pd.MultiIndex.from_product([subjects, labels], names=[subjects.name, "effect"]))}

    def share(self, subjects: pd.Series, places: Array, weights: Array) -> Projection:
        """Each row takes its subject's effects at `places`, with a column of `weights` for each."""
        (codes, new), order = self.levels.locate(subjects), len(self.labels)
        extended = SubjectBlocks(len(self.levels.labels) + len(new), order) if len(new) else None
        return Projection(order * codes.astype(np.int64)[:, None] + places, weights, extended)


def _r_inla_prior(order: int) -> Prior:
    """That of its iid, iid2d or iidkd."""
    return InverseWishart(2, 1e-4) if order == 1 else InverseWishart(4 if order == 2 else 30, 1)
