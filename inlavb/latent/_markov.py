"""The terms ar1 and ou: stationary chains, with nodes at the observed times only, since gaps have a closed form."""

import math

import numpy as np
import pandas as pd

from inlavb._types import Array, Values
from inlavb.latent._axis import Axis
from inlavb.latent._base import Effect, Projection, Rows, Setting, Table
from inlavb.latent._extension import FittedFirst
from inlavb.latent._steps import Steps
from inlavb.latent._structure import Structure
from inlavb.priors._base import Parameter
from inlavb.priors._standard import Normal, Uniform

_LEAST_INNOVATION = 1e-12  # Of the marginal variance. It keeps Q finite as a correlation reaches 1.


class _Chain(Structure):
    """Marginal variance sd², at increasing times. Each distinct gap has a diagonal and an off-diagonal matrix."""

    def __init__(self, times: Array) -> None:
        self._gaps, kinds, self._counts = np.unique(np.diff(times), return_inverse=True, return_counts=True)
        nodes = np.arange(len(times))
        rows, columns = np.r_[nodes, nodes[:-1], nodes[1:], nodes[:-1]], np.r_[nodes, nodes[:-1], nodes[1:], nodes[1:]]
        which = np.r_[np.zeros_like(nodes), 1 + kinds, 1 + kinds, 1 + len(self._gaps) + kinds]
        super().__init__(len(times), rows, columns, np.ones(len(rows)), which)

    def _correlations(self, values: Values) -> Array:
        """Across each distinct gap, of shape (batch, gaps)."""
        raise NotImplementedError

    def _transitions(self, values: Values) -> tuple[Array, Array]:
        correlations = self._correlations(values) * (1 - _LEAST_INNOVATION)
        return correlations, (1 - correlations) * (1 + correlations)

    def weights(self, values: Values) -> Array:
        correlations, innovations = self._transitions(values)
        parts = np.ones((len(correlations), 1)), correlations**2 / innovations, -correlations / innovations
        return np.hstack(parts) / values["sd"][:, None] ** 2

    def log_determinant(self, values: Values) -> Array:
        return -2 * self.size * np.log(values["sd"]) - np.log(self._transitions(values)[1]) @ self._counts


class _StepChain(_Chain):
    def _correlations(self, values: Values) -> Array:
        return values["rho"][:, None] ** self._gaps


class _DecayChain(_Chain):
    def _correlations(self, values: Values) -> Array:
        return np.exp(-values["rate"][:, None] * self._gaps)


class _Markov(Effect):
    _chain: type[_Chain]
    _times: Array
    _slack = 0.0  # Times this close are one time.

    def _numbers(self, column: pd.Series) -> Array:
        raise NotImplementedError

    def _distinct(self, times: Array) -> Array:
        times = np.unique(times)
        return times[np.diff(times, prepend=-np.inf) > self._slack]

    def project(self, rows: Rows) -> Projection:
        times = self._numbers(rows.columns[0])
        nodes = _nearest(self._times, times)
        # A run of times that are each within the slack of the next has the node of its first.
        unseen = (np.abs(self._times[nodes] - times) > self._slack) & ~np.isin(times, self._seen)
        if not unseen.any():
            return Projection.onto(nodes)
        merged = np.sort(np.concatenate([self._times, self._distinct(times[unseen])]))
        extended = FittedFirst(self._chain(merged), ~np.isin(merged, self._times))
        return Projection.onto(np.where(unseen, extended.places[_nearest(merged, times)], nodes), extended)

    def _place_nodes(self, column: pd.Series) -> None:
        self._seen = np.unique(self._numbers(column))
        self._times = self._distinct(self._seen)
        self.structure = self._chain(self._times)


def _nearest(nodes: Array, times: Array) -> Array:
    return np.searchsorted(nodes[:-1] + np.diff(nodes) / 2, times)


class FirstOrderAutoregression(_Markov):
    _chain = _StepChain

    def __init__(self, setting: Setting) -> None:
        self._steps = Steps(setting)
        super().__init__(setting, f"ar1, {self._steps.description}")
        self._place_nodes(setting.observed.columns[0])
        self.tables = {"": Table(self._steps.labels(self._times))}
        prior = Normal(0, 0.15**-0.5, scale="internal") if setting.defaults.r_inla else Uniform(-1, 1)
        usual = float(np.median(np.diff(self._times))) if len(self._times) > 1 else 1.0
        self.parameters = [setting.defaults.sd(), Parameter("rho", prior, 0.5 ** (1 / usual), -1.0, 1.0)]
        if usual > 3:
            self.notes.append(
                f"{self.name}: rho is the correlation over one step ({self._steps.description}), but the usual gap is "
                f'{usual:,.0f} steps. For irregular times, model="ou" has a more suitable prior.'
            )

    def _numbers(self, column: pd.Series) -> Array:
        return self._steps.counts(column)


class OrnsteinUhlenbeck(_Markov):
    _chain = _DecayChain

    def __init__(self, setting: Setting) -> None:
        column = setting.observed.columns[0]
        self._axis = Axis(setting)
        super().__init__(setting, "ou, rate per day" if self._axis.kind in ("dates", "durations") else "ou")
        span = float(np.ptp(self._numbers(column)))
        if not span:
            raise self.error(f"the column {column.name!r} has only one time with a response. Drop the term.")
        self._slack = 1e-9 * span
        self._place_nodes(column)
        self.tables = {"": Table(self._axis.labels(self._times))}
        # The data can tell memories from about one gap long to about the whole span.
        gap = float(np.median(np.diff(self._times)))
        rate = 1 / math.sqrt(gap * span)
        mean, sd = (0.0, 0.2**-0.5) if setting.defaults.r_inla else (math.log(rate), 1 + math.log(span / gap) / 4)
        self.parameters = [setting.defaults.sd(), Parameter("rate", Normal(mean, sd, scale="internal"), rate)]

    def _numbers(self, column: pd.Series) -> Array:
        return self._axis.numbers(column)
