"""What a `Fit` holds. Every result is a plain function of this state."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cached_property, partial, wraps
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from inlavb._assembly.assemble import Assembly
from inlavb._assembly.predictor import Predictor
from inlavb._distributions.marginal import Marginal, point_mass, summary_row
from inlavb._errors import InlavbError, suggestion
from inlavb._inference.posteriors.base import Posterior
from inlavb._results.core import Call, checked_seed, table
from inlavb._results.term_tables import TermTables
from inlavb._types import Array

Result = TypeVar("Result")

_THETA_DRAWS = 20_000  # For a quantity of several coordinates, such as a correlation: its mean is good to 0.01 sd.


@dataclass(eq=False, repr=False)
class FitState:
    """The call, the assembled model and its posterior, with the tables that most results start from.

    The tables are shared, so whatever hands one to the user copies it.
    """

    call: Call
    assembly: Assembly
    posterior: Posterior
    results: dict[Callable, Any] = field(default_factory=dict, init=False)  # Of the functions marked `once`.

    def predictor(self, response: str | None) -> Predictor:
        """The predictor of a response, which need not be named if there is only one."""
        predictors = self.assembly.predictors
        if len(predictors) == 1:
            (only,) = predictors.values()
            if response in (None, only.observations.response.name):
                return only
        if response not in predictors:
            names = [name or one.observations.response.name for name, one in predictors.items()]
            raise InlavbError(f"response={response!r} names none of the fit's responses. {suggestion(response, names)}")
        return predictors[response]

    @property
    def given_families(self) -> list[Any]:
        """Each formula's family as the user gave it, before the formula or the data added to it."""
        family, names = self.call.family, list(self.assembly.predictors)
        if isinstance(family, Mapping):
            return [family[name] for name in names]
        return list(family) if isinstance(family, list | tuple) else [family] * len(names)

    def generator(self, seed: int | None = None) -> np.random.Generator:
        return np.random.default_rng(self.call.seed if seed is None else checked_seed(seed))

    def quantities(self, theta: Array) -> dict[str, Array]:
        """The free hyperparameters on their printed scales, at each row of θ."""
        hypers = self.assembly.model.hypers
        tables = [hyper.quantities(theta[:, hypers.places[hyper.name]]) for hyper in hypers.free]
        return {name: values for one in tables for name, values in one.items()}

    @cached_property
    def coefficients(self) -> dict[str, tuple[int, float]]:
        """Each coefficient's node, or -1 and the value that it is held at."""
        nodes = {
            name: part.first + place
            for part in self.assembly.model.components
            for place, name in enumerate(part.labels)
        }
        groups = [predictor.coefficients for predictor in self.assembly.all_predictors]
        return {name: (nodes.get(name, -1), held) for group in groups for name, held in zip(group.names, group.held)}

    @cached_property
    def held_hypers(self) -> dict[str, Any]:
        """The values of the hyperparameters that were not estimated."""
        return {hyper.name: hyper.held for hyper in self.assembly.model.hypers.all.values() if not hyper.size}

    @cached_property
    def fixed(self) -> pd.DataFrame:
        nodes, held = np.array(list(self.coefficients.values())).reshape(-1, 2).T
        summaries = np.outer(held, [1, 0, 1, 1, 1, 1])
        places = np.searchsorted(self.assembly.model.coefficients, nodes[nodes >= 0])
        summaries[nodes >= 0] = self.posterior.coefficients[places]
        measured = [summary_row(marginal) for marginal in self.measured.values()]
        return table(np.vstack([summaries, *measured]), pd.Index([*self.coefficients, *self.measured]))

    @cached_property
    def measured(self) -> dict[str, Marginal]:
        """The coefficients of `me(...)`. They are shown with the others, though they are no nodes."""
        held = self.held_hypers
        return {
            name: point_mass(held[name]) if name in held else self.hyper_marginals[name]
            for name in self.assembly.measured
        }

    @cached_property
    def hyper_marginals(self) -> dict[str, Marginal]:
        found: dict[str, Marginal] = {}
        hypers = self.assembly.model.hypers
        for hyper in hypers.free:
            place = hypers.places[hyper.name]
            coordinates = [self.posterior.coordinate(index) for index in range(place.start, place.stop)]
            found |= hyper.marginals(coordinates, partial(self._theta_draws, place))
        return found

    def _theta_draws(self, place: slice) -> Array:
        return self.posterior.draw_theta(_THETA_DRAWS, self.generator())[:, place]

    @cached_property
    def hyper(self) -> pd.DataFrame:
        marginals = {name: one for name, one in self.hyper_marginals.items() if name not in self.measured}
        return table(np.array([summary_row(marginal) for marginal in marginals.values()]), pd.Index(list(marginals)))

    @cached_property
    def terms(self) -> TermTables:
        return TermTables(self.assembly, self.posterior)


def once(function: Callable[[FitState], Result]) -> Callable[[FitState], Result]:
    """Compute a costly result when it is first asked for, and keep it for as long as the fit lives."""

    @wraps(function)
    def remembered(state: FitState) -> Result:
        if function not in state.results:
            state.results[function] = function(state)
        return state.results[function]

    return remembered
