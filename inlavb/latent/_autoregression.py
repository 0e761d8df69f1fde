"""The term ar: a stationary autoregression, given by its partial autocorrelations."""

from numbers import Integral
from typing import Any

import numpy as np

from inlavb._types import Array, Values
from inlavb.latent._base import Setting
from inlavb.latent._steps import Stepwise
from inlavb.latent._structure import Structure
from inlavb.priors._base import Parameter
from inlavb.priors._penalised import PCCorrelation, PCSd
from inlavb.priors._standard import Uniform

_HIGHEST_ORDER = 10


class Autoregression(Stepwise):
    def __init__(self, setting: Setting, *, order: Any = None) -> None:
        if not isinstance(order, Integral) or not 1 <= int(order) <= _HIGHEST_ORDER:
            raise setting.error(
                f"order={order!r} is no number of lags. Give a whole number from 1 to {_HIGHEST_ORDER}."
            )
        self._order = int(order)
        super().__init__(setting, f"ar({order})")
        if self._size <= self._order:
            raise self.error(f"the times span {self._size} steps, too few for order={order}. Lower the order.")
        self.parameters = [setting.defaults.sd(r_inla=PCSd(3, 0.01))]
        for lag in range(1, self._order + 1):
            prior = PCCorrelation(0.5, max(6 - lag, 1) / 10) if setting.defaults.r_inla else Uniform(-1, 1)
            self.parameters.append(Parameter(f"pacf{lag}", prior, 0.5 if lag == 1 else 0.0, -1.0, 1.0))
        self.structure = self._longer(self._size)

    def _longer(self, size: int) -> Structure:
        return _Innovations(size, self._order)


class _Innovations(Structure):
    """xᵀQx is the sum of the squared standardised errors of predicting each node from the `order` before it.

    The first nodes have fewer before them, and so predictors of their own.
    """

    def __init__(self, size: int, order: int) -> None:
        self._order = order
        rows, columns = [], []
        for lags in range(order + 1):
            times = np.arange(lags, size if lags == order else lags + 1)
            for near, far in zip(*np.triu_indices(lags + 1)):
                rows.append(times - far)
                columns.append(times - near)
        which = np.repeat(np.arange(len(rows)), [len(part) for part in rows])
        super().__init__(size, np.concatenate(rows), np.concatenate(columns), np.ones(len(which)), which)

    def _predictors(self, values: Values) -> tuple[list[Array], Array]:
        """By Durbin and Levinson's recursion, the error's coefficients and variance for each number of lags."""
        filters, variances = [np.ones((len(values["sd"]), 1))], [values["sd"] ** 2]
        for lag in range(1, self._order + 1):
            partial, padded = values[f"pacf{lag}"], np.pad(filters[-1], ((0, 0), (0, 1)))
            filters.append(padded - partial[:, None] * padded[:, ::-1])
            variances.append(variances[-1] * (1 - partial) * (1 + partial))
        return filters, np.array(variances)

    def weights(self, values: Values) -> Array:
        products = []
        for coefficients, variance in zip(*self._predictors(values)):
            near, far = np.triu_indices(coefficients.shape[1])
            products.append(coefficients[:, near] * coefficients[:, far] / variance[:, None])
        return np.hstack(products)

    def log_determinant(self, values: Values) -> Array:
        return -np.append(np.ones(self._order), self.size - self._order) @ np.log(self._predictors(values)[1])
