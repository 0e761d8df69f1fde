"""Predictions for new rows, and exceedance probabilities."""

from typing import Any

import numpy as np
import pandas as pd

from inlavb._assembly.predictor import Predictor
from inlavb._distributions.base import Marginals
from inlavb._distributions.marginal import COLUMNS
from inlavb._distributions.mixture import Mixture
from inlavb._errors import InlavbError
from inlavb._hazards.curves import Survival
from inlavb._inference.posteriors.mixture import MixedPosterior
from inlavb._machine import one_blas_thread
from inlavb._model.extension import Targets
from inlavb._results.draws import by_draw, draw_rows, summarise
from inlavb._results.prediction.new_rows import NewRows, Observer, checked_choice, checked_names, checked_numbers
from inlavb._results.prediction.sample import Sampling
from inlavb._types import Array
from inlavb.families._base import hooks
from inlavb.families._gaussian import Gaussian
from inlavb.families._links import IDENTITY, Link
from inlavb.families._ordinal import Ordinal, class_probabilities

_DRAWS_IN_ALL, _FEWEST_DRAWS, _MOST_DRAWS = 20_000_000, 2_000, 100_000


class Prediction(Sampling, Survival):
    def predict(
        self,
        data: Any,
        scale: str = "response",
        *,
        terms: Any = None,
        exceedance: Any = None,
        response: str | None = None,
        exposure: Any = None,
        trials: Any = None,
        offset: Any = None,
        seed: int | None = None,
    ) -> pd.DataFrame:
        """The posterior on new rows, with no refit, indexed like `data`. A GeoDataFrame gives a GeoDataFrame.

        scale: "response" for the inverse link of η, before exposure or trials; "link" for η; "observation" for a new
            observation; "probability" for an ordinal model's classes, with a row for each class of each row.
        terms: the parts of η to add up: "fixed", "offset", and the names of coefficients and latent terms.
        exceedance: one threshold or several, on the chosen scale. Each adds a column such as "P(>1)".
        response: which formula to use, if there are several.
        exposure, trials, offset: a column name, a number or one value a row, in place of the fit's.
        seed: for simulated observations. By default it is the fit's.

        >>> import inlavb
        >>> fit = inlavb.fit("CRIME ~ INC", inlavb.datasets.load("columbus"))
        >>> fit.predict(pd.DataFrame({"INC": [10, 20]}), exceedance=40)[["mean", "P(>40)"]].round()
           mean  P(>40)
        0  44.0     1.0
        1  24.0     0.0
        """
        predictor = self._predictor(response)
        checked_choice("scale", scale, ("response", "link", "observation", "probability"))
        parts = None if terms is None else checked_names("terms", terms, predictor.parts)
        thresholds, generator = _thresholds([] if exceedance is None else exceedance), self._generator(seed)
        rows = NewRows(predictor, data, {"exposure": exposure, "trials": trials, "offset": offset}, scale)
        classes = _classes(predictor) if scale == "probability" else None
        columns, layout = [*COLUMNS, *thresholds], self._assembly.layout
        with one_blas_thread():
            if not len(rows.kept):
                values = np.zeros((0, len(columns)) if classes is None else (0, len(classes), len(columns)))
            elif hasattr(predictor, "predict"):
                values = _columns(predictor.predict(self._posterior, layout, rows.frame, scale, parts), thresholds)
            else:
                targets = predictor.targets(layout, rows.frame, parts)
                if scale == "observation":
                    values = self._observations(predictor, rows, targets, thresholds, generator)
                elif scale == "probability":
                    values = self._class_probabilities(predictor, targets, thresholds, generator)
                else:
                    values = _columns(self._posterior.targets(targets), thresholds, _link(predictor, scale))
        return rows.with_geometry(rows.table(values, columns, classes))

    def exceedance(
        self, threshold: Any, term: str | None = None, *, scale: str = "response", response: str | None = None
    ) -> Any:
        """The probability that each fitted value, or each node of a `term`, is above a threshold.

        One threshold gives a Series, indexed as `fitted` or `random[term]` is, and a list gives a column for each.
        `scale="link"` compares the linear predictor. A term is always on the scale of the link.

        >>> import inlavb
        >>> fit = inlavb.fit("CRIME ~ INC", inlavb.datasets.load("columbus"))
        >>> fit.exceedance([30, 40]).columns.tolist()
        ['P(>30)', 'P(>40)']
        """
        thresholds = _thresholds(threshold)
        checked_choice("scale", scale, ("response", "link"))
        with one_blas_thread():
            if term is not None:
                entries = self._random._entries(term)
                counts = [count for count in (len(entries.nodes), len(entries.order) - len(entries.nodes)) if count]
                parts = [_above(*pair, thresholds) for pair in zip(self._random._marginals(entries), counts)]
                values, index = np.concatenate(parts)[entries.order], entries.labels
            else:
                predictor = self._predictor(response)
                values, index = self._fitted_above(predictor, thresholds, scale), predictor.observations.index
        table = pd.DataFrame(values, index, list(thresholds))
        return table if np.ndim(threshold) else table.iloc[:, 0]

    def _fitted_above(self, predictor: Predictor, thresholds: dict[str, float], scale: str) -> Array:
        observations, link = predictor.observations, _link(predictor, scale)
        values = np.full((len(observations.index), len(thresholds)), np.nan)
        if hasattr(predictor, "predict"):  # Its `fitted` is only a part of the mean.
            marginals = predictor.predict(self._posterior, self._assembly.layout, observations.observed, scale, None)
            values[observations.kept[observations.seen]] = _above(marginals, len(observations.seen), thresholds)
            return values
        for rows, targets in ((observations.seen, predictor.fitted), (predictor.unseen, predictor.unfitted)):
            if targets is not None:
                values[observations.kept[rows]] = _above(self._posterior.targets(targets), len(rows), thresholds, link)
        return values

    def _observations(
        self,
        predictor: Predictor,
        rows: NewRows,
        targets: Targets,
        thresholds: dict[str, float],
        generator: np.random.Generator,
    ) -> Array:
        observer, posterior = Observer(predictor, rows), self._posterior
        if type(predictor.family) is Gaussian and isinstance(posterior, MixedPosterior):
            mixture = posterior.targets(targets)
            if not mixture.skewness.any():  # Normal noise then leaves a mixture of normals, with no simulation.
                sd = np.sqrt(mixture.sd**2 + observer.normal_variance(posterior.integration.theta))
                noisy = Mixture(mixture.weights, mixture.mean, sd, mixture.skewness, mixture.anchors)
                return _columns(noisy, thresholds)
        tables = [
            _drawn_columns(observer.draw(part, theta, eta, generator), thresholds)
            for part, theta, eta in draw_rows(posterior, targets, _draw_count(len(rows.kept)), generator)
        ]
        return np.concatenate(tables)

    def _class_probabilities(
        self, predictor: Predictor, targets: Targets, thresholds: dict[str, float], generator: np.random.Generator
    ) -> Array:
        family, count, tables = predictor.family, len(_classes(predictor)), []
        assert isinstance(family, Ordinal)
        for _, theta, eta in draw_rows(self._posterior, targets, 2 * _FEWEST_DRAWS, generator):
            chances = class_probabilities(family, eta, by_draw(predictor.view, theta), count)
            tables.append(np.stack([_drawn_columns(chance, thresholds) for chance in chances], axis=1))
        return np.concatenate(tables)


def _draw_count(rows: int) -> int:
    return int(np.clip(_DRAWS_IN_ALL // rows, _FEWEST_DRAWS, _MOST_DRAWS))


def _link(predictor: Predictor, scale: str) -> Link:
    return hooks(predictor.family).link if scale == "response" else IDENTITY


def _classes(predictor: Predictor) -> pd.Index:
    if not isinstance(predictor.family, Ordinal):
        raise InlavbError(
            f"scale='probability' is for the classes of an ordinal model, and this family is "
            f"{predictor.family.name!r}. Use scale='response'."
        )
    return pd.Index(predictor.observations.response.levels, name="class")


def _thresholds(given: Any) -> dict[str, float]:
    return {f"P(>{value:.12g})": value for value in checked_numbers("An exceedance threshold", given)}


def _above(marginals: Marginals, count: int, thresholds: dict[str, float], link: Link = IDENTITY) -> Array:
    chances = np.empty((count, len(thresholds)))
    for column, threshold in zip(chances.T, thresholds.values()):
        with np.errstate(all="ignore"):
            level = link.forward(np.array(threshold))
        # A threshold outside the link's range is always or never exceeded.
        column[:] = 1 - marginals.cdf(np.full(count, level)) if np.isfinite(level) else threshold <= 0
    return np.clip(chances, 0, 1)


def _columns(marginals: Marginals, thresholds: dict[str, float], link: Link = IDENTITY) -> Array:
    summaries = marginals.summary(None if link.name == "identity" else link.inverse)
    return np.c_[summaries, _above(marginals, len(summaries), thresholds, link)]


def _drawn_columns(draws: Array, thresholds: dict[str, float]) -> Array:
    return np.column_stack([summarise(draws), *(np.mean(draws > value, axis=0) for value in thresholds.values())])
