"""Joint draws of the predictions on many rows, a few draws at a time, so that memory never holds rows times draws."""

from collections.abc import Callable, Iterator
from functools import cached_property

import numpy as np

from inlavb._assembly.inputs import Inputs
from inlavb._assembly.predictor import Predictor
from inlavb._inference.posteriors.base import Draws
from inlavb._inference.posteriors.target_draws import chunks
from inlavb._lag.predictors import GaussianLagPredictor
from inlavb._lag.probit import SpatialProbitPredictor
from inlavb._lag.probit_rows import ProbitRows
from inlavb._lag.row_draws import LaggedRows
from inlavb._results.prediction.classes import chances_of
from inlavb._results.prediction.new_rows import NewRows, Observer
from inlavb._results.state import FitState
from inlavb._types import Array, Values
from inlavb.families._base import hooks
from inlavb.families._links import LOGIT

_FIELD_NUMBERS = 20_000_000  # In one batch of draws of the field.
_AT_ONCE = 1_000_000  # Draws times rows.
_DRAWS_IN_ALL = 30_000_000  # Draws times rows or nodes, which take under a second.
_FEWEST_DRAWS = 1000  # A mean is then good to 0.03 sd, and the end of an interval to 0.09.
_MOST_DRAWS = 20_000
_LAG_COST = 100  # Each draw takes a sparse solve at each of several values of the lag's parameter.


def draw_count(state: FitState, rows: int) -> int:
    """As many draws as are quick, for work on so many rows in each."""
    model = state.assembly.model
    return int(np.clip(_DRAWS_IN_ALL // (rows + model.size + model.row_count), _FEWEST_DRAWS, _MOST_DRAWS))


def row_cost(predictor: Predictor) -> int:
    """How many plain rows one of this predictor's counts for."""
    return _LAG_COST if isinstance(predictor, GaussianLagPredictor | SpatialProbitPredictor) else 1


def batch_size(state: FitState) -> int:
    return max(1, _FIELD_NUMBERS // state.assembly.model.size)


def batches(state: FitState, count: int, generator: np.random.Generator) -> Iterator[Draws]:
    """Draws of θ and the field. Their order may follow θ."""
    return state.posterior.draw_in_batches(count, batch_size(state), generator)


def draw_parameters(state: FitState, nodes: Array, count: int, generator: np.random.Generator) -> tuple[Array, Array]:
    """Joint draws of θ and of a few nodes."""
    parts = [(draws.theta, draws.fields[:, nodes]) for draws in batches(state, count, generator)]
    theta, values = zip(*parts)
    return np.concatenate(theta), np.concatenate(values)


def _lagged_rows(predictor: Predictor, rows: NewRows) -> LaggedRows | None:
    if isinstance(predictor, SpatialProbitPredictor):
        return ProbitRows(predictor, rows.frame)
    return LaggedRows(predictor, rows.frame) if isinstance(predictor, GaussianLagPredictor) else None


@np.errstate(over="ignore")
def _logistic(eta: Array) -> Array:
    """In place. NumPy's exponential is vectorised, and so this takes a third of the time of SciPy's `expit`."""
    np.exp(np.negative(eta, out=eta), out=eta)
    eta += 1
    return np.reciprocal(eta, out=eta)


class JointRows:
    """Some rows' predictions, as functions of joint draws. Arrays are draws by rows."""

    def __init__(self, state: FitState, predictor: Predictor, rows: NewRows) -> None:
        self.predictor = predictor
        self.rows = rows
        self._lagged = _lagged_rows(predictor, rows)
        frame = rows.frame if self._lagged is None else self._lagged.frame
        self._inputs = Inputs.of(predictor, state.assembly.layout, frame)
        self.targets = self._inputs.targets[0]

    @property
    def is_linear(self) -> bool:
        """Whether the predictor is one fixed matrix times the field."""
        return self._lagged is None and not self.targets.extensions and self.targets.scaling is None

    def parts(self, draws: Draws) -> Iterator[Draws]:
        """The draws, few enough at a time for all the rows."""
        return map(draws.take, chunks(len(draws.theta), _AT_ONCE / len(self.targets.design)))

    def link(self, draws: Draws, generator: np.random.Generator) -> Array:
        self.predictor.require_one_value()
        return self.inputs(draws, generator)[0]

    def inputs(self, draws: Draws, generator: np.random.Generator) -> tuple[Array, Values]:
        """η, and the family's parameters that have a formula."""
        eta, varying = self._inputs.evaluate(draws.fields, draws.theta, draws.points, draws.owners, generator)
        return eta if self._lagged is None else self._lagged.means(draws.theta, eta), varying

    def response(self, draws: Draws, generator: np.random.Generator) -> Array:
        link = hooks(self.predictor.family).link
        eta = self.link(draws, generator)
        return _logistic(eta) if link is LOGIT else link.inverse(eta)

    def mean(self, draws: Draws, generator: np.random.Generator) -> Array:
        return self.moments(draws, generator)[0]

    def moments(self, draws: Draws, generator: np.random.Generator) -> tuple[Array, Array]:
        """The response's expectation and variance. A lag model's variance is right only on average over draws."""
        eta, varying = self.inputs(draws, generator)
        if self._lagged is not None and not isinstance(self._lagged, ProbitRows):
            return eta, self._lagged.noise(draws.theta, generator) ** 2
        return self._observer.moments(slice(None), draws.theta, eta, varying)

    def observation(self, draws: Draws, generator: np.random.Generator) -> Array:
        eta, varying = self.inputs(draws, generator)
        if self._lagged is not None:
            noisy = eta + self._lagged.noise(draws.theta, generator)
            return 1.0 * (noisy > 0) if isinstance(self._lagged, ProbitRows) else noisy
        return self._observer.draw(slice(None), draws.theta, eta, varying, generator)

    def probabilities(self, draws: Draws, generator: np.random.Generator) -> list[Array]:
        """Of each class."""
        return chances_of(self.predictor, draws.theta, *self.inputs(draws, generator))

    def on_scale(self, scale: str) -> Callable[[Draws, np.random.Generator], Array]:
        return {"link": self.link, "response": self.response, "mean": self.mean}[scale]

    @cached_property
    def _observer(self) -> Observer:
        return Observer(self.predictor, self.rows)
