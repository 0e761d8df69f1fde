"""What all the parts of a fit share."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from inlavb._assembly.assemble import Assembly
from inlavb._assembly.predictor import Predictor
from inlavb._distributions.marginal import COLUMNS
from inlavb._errors import InlavbError, suggestion
from inlavb._inference.posteriors.base import Posterior
from inlavb._types import Array


@dataclass(frozen=True)
class Call:
    """The arguments of `fit`, other than the data and where the work ran."""

    formula: Any
    family: Any
    by_row: dict[str, Any]
    priors: Any
    defaults: str
    method: Any
    seed: int


class Core:
    def __init__(self, call: Call, assembly: Assembly, posterior: Posterior) -> None:
        self._call, self._assembly, self._posterior = call, assembly, posterior

    def _predictor(self, response: str | None) -> Predictor:
        """The predictor of a response, which need not be named if there is only one."""
        predictors = self._assembly.predictors
        if len(predictors) == 1 and response in (
            None,
            *(one.observations.response.name for one in predictors.values()),
        ):
            return next(iter(predictors.values()))
        if response not in predictors:
            names = [name or one.observations.response.name for name, one in predictors.items()]
            raise InlavbError(f"response={response!r} names none of the fit's responses. {suggestion(response, names)}")
        return predictors[response]

    def _generator(self, seed: int | None) -> np.random.Generator:
        return np.random.default_rng(self._call.seed if seed is None else checked_seed(seed))


def checked_seed(seed: Any) -> int:
    if isinstance(seed, bool) or not isinstance(seed, int | np.integer) or seed < 0:
        raise InlavbError(f"seed={seed!r} must be a whole number from 0 up.")
    return int(seed)


def table(summaries: Array, index: Any) -> pd.DataFrame:
    return pd.DataFrame(np.reshape(summaries, (-1, len(COLUMNS))), index, COLUMNS)
