"""A Gaussian lag model's rows at joint draws: y = A⁻¹(Dx + offset) + A⁻¹B⁻¹ε."""

from functools import partial

import numpy as np

from inlavb._formula.frame import Frame
from inlavb._lag.predictors import GaussianLagPredictor, LagPredictor
from inlavb._lag.terms import WHOLE_PERIODS
from inlavb._spatial.weights.filters import Autoregressive, Filter
from inlavb._types import Array

_TOLERANCE = 1e-6  # Of the interpolation of an inverse filter in its hyperparameter.


class LaggedRows:
    """`frame` holds whole periods: the rows asked for, or else all the fitted ones, among which those must be."""

    def __init__(self, predictor: LagPredictor, frame: Frame) -> None:
        self._predictor = predictor
        panel = predictor.term.arrange(frame)
        self._panel = panel or predictor.term.panel
        self._rows: Array | slice = slice(None)
        self.frame = frame
        if panel is None:
            self._rows = predictor.term.fitted_rows(frame, WHOLE_PERIODS)
            self.frame = predictor.observations.everything
            if not np.array_equal(predictor.offset(frame), predictor.offset(self.frame)[self._rows]):
                raise predictor.term.lag.error(f"the offsets are not those fitted. {WHOLE_PERIODS}")

    def means(self, theta: Array, trends: Array) -> Array:
        """On the rows asked for, from draws of Dx + offset on those of `frame`."""
        return self._solve(self._panel.filters.outcome, theta, trends)[:, self._rows]

    def noise(self, theta: Array, generator: np.random.Generator) -> Array:
        """Draws of A⁻¹B⁻¹ε on the rows asked for."""
        sds = self._predictor.block.view.values(theta)["sd"][:, None]
        precisions = self._predictor.observations.option("gaussian weights", self.frame)
        white = generator.standard_normal((len(theta), len(self.frame))) * sds
        if precisions is not None:
            white /= np.sqrt(precisions)
        return self.means(theta, self._solve(self._panel.filters.errors, theta, white))

    def _solve(self, one: Filter | None, theta: Array, draws: Array) -> Array:
        """The inverse is smooth in its hyperparameter, so a few solves serve all the draws."""
        if one is None:
            return draws
        nodes, shares = one.interpolation(self._predictor.lag_view.values(theta)[one.name], _TOLERANCE)
        solved = (self._panel.apply(partial(one.solve, node), draws.T) for node in nodes)
        return np.transpose(sum(columns * share for columns, share in zip(solved, shares.T)))


def innovations(predictor: GaussianLagPredictor, theta: Array, trend: Array, missing: Array) -> Array:
    """ε = B(Ay − trend) over its sd, on all the fitted rows. `missing` fills y's gaps, by period and then by unit."""
    observations, panel = predictor.observations, predictor.term.panel
    values = {name: float(value[0]) for name, value in predictor.block.view.values(theta[None]).items()}
    response = np.full(len(trend), np.nan)
    response[observations.seen] = observations.response.y
    in_order = panel.rows.T.ravel()
    response[in_order[np.isnan(response[in_order])]] = missing

    def filtered(one: Filter | None, column: Array) -> Array:
        if one is None:
            return column
        if isinstance(one, Autoregressive):
            return column - values[one.name] * (panel.spread(one.weights.matrix) @ column)
        return panel.apply(partial(one.solve, -values[one.name]), column[:, None])[:, 0]

    errors = filtered(panel.filters.errors, filtered(panel.filters.outcome, response) - trend) / values["sd"]
    precisions = observations.option("gaussian weights", observations.everything)
    return errors if precisions is None else errors * np.sqrt(precisions)
