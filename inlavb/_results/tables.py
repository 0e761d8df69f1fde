"""The fit's tables and marginals."""

from collections.abc import Mapping
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from inlavb._assembly.predictor import Predictor
from inlavb._distributions.marginal import COLUMNS, Marginal, attach_prior, point_mass, summary_row
from inlavb._errors import InlavbError, suggestion
from inlavb._machine import one_blas_thread
from inlavb._plots.prior import prior_density
from inlavb._results.core import Core, table
from inlavb._results.term_tables import RandomTables
from inlavb._types import Array
from inlavb.families._base import hooks
from inlavb.priors._hyper import POWERS, addresses


class Tables(Core):
    @property
    def fixed(self) -> pd.DataFrame:
        """The coefficients, a row a name: `fit.fixed.loc["age", "mean"]`."""
        return self._fixed.copy()

    @property
    def hyper(self) -> pd.DataFrame:
        """The hyperparameters that were not held fixed, on the sd scale: `fit.hyper.loc["time.sd"]`."""
        return self._hyper.copy()

    @property
    def random(self) -> Mapping[str, pd.DataFrame]:
        """A table for each latent term, indexed by the data's own labels: `fit.random["time"]`."""
        return self._random

    @property
    def linear_predictor(self) -> pd.DataFrame:
        """η with any offset, indexed like the data: `data.join(fit.linear_predictor)`.

        With several formulas the index has the response as its first level.
        """
        return self._linear_predictor.copy()

    @property
    def fitted(self) -> pd.DataFrame:
        """The inverse link of η, before exposure or trials, indexed as `linear_predictor` is: `fit.fitted["mean"]`."""
        return self._fitted.copy()

    def tidy(self) -> pd.DataFrame:
        """Coefficients, hyperparameters and latent terms in one long frame: `fit.tidy().query("part == 'fixed'")`.

        `part` is "fixed", "hyper" or "random". `term` is the name, and `label` the node of a latent term.
        """
        parts: list[tuple] = [
            ("fixed", self._fixed.index, None, self._fixed),
            ("hyper", self._hyper.index, None, self._hyper),
        ]
        parts += [("random", key, list(rows.index), rows) for key, rows in self._random.items()]
        frames = [
            rows.reset_index(drop=True).assign(
                part=part, term=term, label=pd.Series(labels or [None] * len(rows), dtype=object)
            )
            for part, term, labels, rows in parts
            if len(rows)
        ]
        return pd.concat(frames, ignore_index=True)[["part", "term", "label", *COLUMNS]]

    def marginal(self, name: str, label: Any = None) -> Marginal:
        """The posterior of a coefficient, a hyperparameter, or one node of a term.

        `fit.marginal("age")`, `fit.marginal("time.precision")` and `fit.marginal("time", 17)` are one of each.
        """
        if label is not None:
            found = self._random._marginal(name, label)
        elif name in self._coefficients:
            node, held = self._coefficients[name]
            found = point_mass(held) if node < 0 else self._posterior.nodes(np.array([node])).marginal(0)
        else:
            found = self._hyper_marginal(name)
        found.name = name if label is None else f"{name}[{label}]"
        attach_prior(found, prior_density(self._assembly, name) if label is None else None)
        return found

    def _hyper_marginal(self, name: str) -> Marginal:
        known = {**self._hyper_marginals}
        known |= {one.name: point_mass(one.held) for one in self._assembly.model.hypers.all.values() if not one.size}
        keys = {key: (base, POWERS[quantity]) for base in known for key, quantity in addresses(base).items()}
        if name in self._random:
            raise InlavbError(f"{name!r} is a term. Name one of its nodes too, as in marginal({name!r}, label).")
        if name not in keys:
            raise InlavbError(
                f"The fit has nothing named {name!r}. {suggestion(name, [*self._coefficients, *keys], 60)}"
            )
        base, power = keys[name]
        return known[base] if power == 1 else known[base].transform(lambda sd: sd**power)

    @cached_property
    def _coefficients(self) -> dict[str, tuple[int, float]]:
        """Each coefficient's node, or -1 and the value that it is held at."""
        nodes = {
            name: part.first + place
            for part in self._assembly.model.components
            for place, name in enumerate(part.labels)
        }
        groups = [predictor.coefficients for predictor in self._assembly.predictors.values()]
        return {name: (nodes.get(name, -1), held) for group in groups for name, held in zip(group.names, group.held)}

    @cached_property
    def _fixed(self) -> pd.DataFrame:
        nodes, held = np.array(list(self._coefficients.values())).reshape(-1, 2).T
        summaries = np.outer(held, [1, 0, 1, 1, 1, 1])
        places = np.searchsorted(self._assembly.model.coefficients, nodes[nodes >= 0])
        summaries[nodes >= 0] = self._posterior.coefficients[places]
        return table(summaries, pd.Index(list(self._coefficients)))

    @cached_property
    def _hyper_marginals(self) -> dict[str, Marginal]:
        found: dict[str, Marginal] = {}
        hypers = self._assembly.model.hypers
        for hyper in hypers.free:
            place = hypers.places[hyper.name]
            coordinates = [self._posterior.coordinate(index) for index in range(place.start, place.stop)]
            found |= hyper.marginals(coordinates, partial(self._theta_draws, place))
        return found

    def _theta_draws(self, place: slice) -> Array:
        return self._posterior.draw_theta(20_000, self._generator(None))[:, place]

    @cached_property
    def _hyper(self) -> pd.DataFrame:
        marginals = self._hyper_marginals
        return table(np.array([summary_row(marginal) for marginal in marginals.values()]), pd.Index(list(marginals)))

    @cached_property
    def _random(self) -> RandomTables:
        return RandomTables(self._assembly, self._posterior)

    @cached_property
    def _linear_predictor(self) -> pd.DataFrame:
        return self._by_row(False)

    @cached_property
    def _fitted(self) -> pd.DataFrame:
        return self._by_row(True)

    def _by_row(self, inverse_link: bool) -> pd.DataFrame:
        with one_blas_thread():
            tables = {name: self._rows_of(one, inverse_link) for name, one in self._assembly.predictors.items()}
        return tables[""] if "" in tables else pd.concat(tables, names=["response"])

    def _rows_of(self, predictor: Predictor, inverse_link: bool) -> pd.DataFrame:
        observations, link = predictor.observations, hooks(predictor.family).link
        summaries = np.full((len(observations.index), len(COLUMNS)), np.nan)
        for rows, targets in ((observations.seen, predictor.fitted), (predictor.unseen, predictor.unfitted)):
            if targets is not None:
                transform = link.inverse if inverse_link and link.name != "identity" else None
                summaries[observations.kept[rows]] = self._posterior.targets(targets).summary(transform)
        return table(summaries, observations.index)
