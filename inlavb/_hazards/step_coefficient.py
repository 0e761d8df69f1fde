"""The prior of a coefficient on consecutive pieces of follow-up, which are one step apart whatever their lengths."""

import numpy as np
import pandas as pd
import scipy.linalg
import scipy.sparse as sparse

from inlavb._types import Array, Values
from inlavb.latent._base import Effect, Projection, Rows, Setting, Table
from inlavb.latent._structure import Structure, upper_entries
from inlavb.priors._defaults import Defaults

ORDERS = {"rw1": 1, "rw2": 2, "free": 0}  # Of the differences that are penalised. Unrelated pieces have none.
_VAGUE = 10  # The prior sd of a coefficient, in plausible sizes of an effect, as for a constant one.


class StepCoefficient(Effect):
    """Column j of a covariate has the node j · `len(pieces)` + k in piece k. A factor's columns share `sd`.

    What a walk leaves flat, its level and for rw2 its trend, has the prior of an ordinary coefficient.
    """

    labelled_by_rows = False

    def __init__(self, name: str, model: str, pieces: pd.Index, columns: list[str], defaults: Defaults) -> None:
        setting = Setting(name, Rows([]), Rows([]), defaults)
        kind = "unrelated" if model == "free" else model
        super().__init__(setting, f"coefficient on {len(pieces)} pieces of follow-up, {kind}")
        self.parameters = [] if model == "free" else [defaults.weak_sd()]
        self.structure = _Steps(len(pieces), ORDERS[model], len(columns), _VAGUE * defaults.scale)
        if len(columns) > 1:
            pieces = pd.MultiIndex.from_product([columns, pieces], names=["effect", pieces.name]).swaplevel()
        self.tables = {"": Table(pieces)}

    def project(self, rows: Rows) -> Projection:
        raise self.error("a coefficient that varies over time cannot be shared. Give each formula its own.")


class _Steps(Structure):
    """Q = N / `vague`² + R / sd², where R is a walk's matrix and N acts on R's null space alone."""

    def __init__(self, count: int, order: int, copies: int, vague: float) -> None:
        null = np.eye(count)
        walk = np.zeros((count, count))
        if order:
            differences = np.diff(null, order, axis=0)
            walk = differences.T @ differences
            walk *= np.exp(np.log(np.diag(scipy.linalg.pinvh(walk, rtol=1e-12))).mean())  # A typical variance of 1.
            basis = np.linalg.qr(np.vander(np.linspace(-1, 1, count), order))[0]
            null = basis @ basis.T / count
        matrices = [null / vague**2, walk][: 1 + bool(order)]
        super().__init__(*upper_entries([sparse.block_diag([sparse.coo_array(one)] * copies) for one in matrices]))
        self._walk_rank = copies * (count - order) * bool(order)
        flat = order or count
        self._log_product = copies * (np.linalg.slogdet(null + walk)[1] - 2 * flat * np.log(vague))

    def weights(self, values: Values) -> Array:
        if not self._walk_rank:
            return np.ones((1, 1))
        return np.column_stack([np.ones(len(values["sd"])), values["sd"] ** -2.0])

    def log_determinant(self, values: Values) -> Array:
        return self._log_product + self._walk_rank * np.log(self.weights(values)[:, -1])
