"""The scores of the rows that the criteria add up, and the reasons to doubt them."""

from functools import cached_property

import numpy as np
import pandas as pd

from inlavb._assembly.assemble import Assembly
from inlavb._errors import name_rows, warn
from inlavb._hazards.cox.twin import with_densities
from inlavb._inference.posteriors.base import Posterior
from inlavb._inference.posteriors.mixture import MixedPosterior
from inlavb._machine import one_blas_thread
from inlavb._results.assessment.cavities import by_cavities
from inlavb._results.assessment.line_integrals import plain_level
from inlavb._results.assessment.pointwise import Pointwise
from inlavb._results.assessment.reweighting import by_reweighting
from inlavb._results.assessment.twin_posterior import twin_posterior
from inlavb._results.core import Call, by_response
from inlavb._results.prior_density import flat_priors
from inlavb._types import Array


class Scores:
    """Each is computed when first asked for. `Criteria` shows them to the user, and `compare` ranks by them."""

    def __init__(self, call: Call, assembly: Assembly, posterior: Posterior) -> None:
        self._call = call
        self._fitted = assembly
        self._own_posterior = posterior

    @cached_property
    def _assembly(self) -> Assembly:
        return with_densities(self._fitted)

    @cached_property
    def _posterior(self) -> Posterior:
        if self._assembly is self._fitted:
            return self._own_posterior
        return twin_posterior(self._call, self._own_posterior, self._assembly, self._call.method)

    @property
    def log_marginal_likelihood(self) -> float:
        return float(self._posterior.log_evidence)

    @property
    def has_rows(self) -> bool:
        return all(one.has_row_likelihood for one in self._assembly.predictors.values())

    @property
    def bounded(self) -> bool:
        return self._call.method.name in ("mfvb", "infvb", "sivi") and np.isfinite(self.log_marginal_likelihood)

    @cached_property
    def flat(self) -> list[str]:
        return flat_priors(self._assembly)

    def _compute(self, with_pit: bool) -> list[Pointwise]:
        posterior, likelihoods = self._posterior, [one.row_likelihood() for one in self._assembly.predictors.values()]
        with one_blas_thread():
            # A subclass's conditionals, such as mean field's, are not made of sites at each θ.
            return [
                by_cavities(posterior, one, plain_level if with_pit else None)
                if type(posterior) is MixedPosterior and one.has_lines
                else by_reweighting(posterior, one, with_pit, np.random.default_rng(self._call.seed))
                for one in likelihoods
            ]

    @cached_property
    def rows(self) -> list[Pointwise]:
        return self._compute(False)

    @cached_property
    def rows_with_pit(self) -> list[Pointwise]:
        return self._compute(True)

    def joined(self, name: str) -> Array:
        return np.concatenate([getattr(one, name) for one in self.rows])

    def waic_by_row(self) -> Array:
        return 2 * (self.joined("variance") - self.joined("log_mean"))

    def doubts(self) -> list[str]:
        return [
            f"CPO and PIT are unreliable in {name_rows(predictor.observations.observed.labels[rows.doubtful])}"
            f"{name and f' of {name!r}'}: {rows.reason}. Use fit.cross_validate(), which refits."
            for (name, predictor), rows in zip(self._assembly.predictors.items(), self.rows)
            if rows.doubtful.any()
        ]

    def warn_of_doubts(self) -> None:
        for doubt in self.doubts():
            warn(doubt)

    def by_row(self, found: list[Array], name: str) -> pd.Series:
        series = {}
        for (key, predictor), values in zip(self._assembly.predictors.items(), found):
            observations = predictor.observations
            full = np.full(len(observations.index), np.nan)
            full[observations.kept[observations.seen]] = values
            series[key] = pd.Series(full, observations.index, name=name)
        return by_response(series)
