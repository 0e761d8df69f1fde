"""Semi-implicit variational inference."""

import math
from collections.abc import Sequence
from numbers import Integral, Real
from typing import Any

from inlavb._errors import InlavbError
from inlavb._inference.parallel.runner import Runner
from inlavb._inference.posteriors.base import Posterior
from inlavb._inference.sivi.optimise import Options, semi_implicit
from inlavb._model.model import Model
from inlavb.methods._base import Method


class SIVI(Method):
    """Semi-implicit variational inference over the field and the hyperparameters, from the Laplace fit.

    hidden: the widths of the mixing network's hidden layers.
    mixing_draws: K, the extra draws of the network in the surrogate ELBO. More make the bound tighter.
    step_draws: the draws that estimate each step's gradient.
    batch: the rows in a minibatch. By default large data are split, and as many as the data has means no split.
    rate: Adam's first learning rate.
    tolerance: the rise of the ELBO over 100 steps, in nats, below which it counts as flat.
    iterations: the most steps. Reaching it is a warning.
    draws: how many draws make up the posterior.

    >>> SIVI(hidden=(40, 60, 40), batch=2000).hidden
    (40, 60, 40)
    """

    name = "sivi"

    def __init__(
        self,
        *,
        hidden: Sequence[int] = (32, 32),
        mixing_draws: int = 200,
        step_draws: int = 16,
        batch: int | None = None,
        rate: float = 0.02,
        tolerance: float = 0.005,
        iterations: int = 5000,
        draws: int = 4000,
    ) -> None:
        if not isinstance(hidden, list | tuple) or not hidden:
            raise InlavbError(f"SIVI's hidden={hidden!r} must list one or more widths, such as (32, 32).")
        self.hidden = tuple(_whole("hidden", width, 1) for width in hidden)
        self.mixing_draws = _whole("mixing_draws", mixing_draws, 0)
        self.step_draws = _whole("step_draws", step_draws, 2)
        self.batch = None if batch is None else _whole("batch", batch, 10)
        self.rate, self.tolerance = _positive("rate", rate), _positive("tolerance", tolerance)
        self.iterations, self.draws = _whole("iterations", iterations, 1), _whole("draws", draws, 100)

    def _run(self, model: Model, runner: Runner) -> Posterior:
        return semi_implicit(model, runner, Options(**vars(self)))


def _whole(name: str, value: Any, least: int) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise InlavbError(f"SIVI's {name}= has {value!r}, and takes whole numbers from {least} up.")
    return int(value)


def _positive(name: str, value: Any) -> float:
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 < float(value) < math.inf:
        raise InlavbError(f"SIVI's {name}={value!r} must be a positive number.")
    return float(value)
