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
    r"""Semi-implicit variational inference over the field and the hyperparameters, from the Laplace fit.

    .. math:: q(x, \theta) = E_\varepsilon \, \text{Normal}(x, \theta \mid \psi(\varepsilon))

    A small neural network ψ turns noise ε into the means and scales of a Gaussian, and mixing over the noise gives skew
    and dependence. Adam climbs a lower bound on the ELBO. Its name is "sivi".

    Parameters
    ----------
    hidden : sequence of int
        The widths of the network's hidden layers.
    mixing_draws : int
        K, the extra draws of the network in the surrogate ELBO. More make the bound tighter.
    step_draws : int
        The draws that estimate each step's gradient.
    batch : int, optional
        The rows in a minibatch. By default large data are split, and as many as the data has means no split.
    rate : float
        Adam's first learning rate.
    tolerance : float
        The rise of the ELBO over 100 steps, in nats, below which it counts as flat.
    iterations : int
        The most steps. Reaching it is a warning.
    draws : int
        How many draws make up the posterior.

    References
    ----------
    Yin and Zhou (2018); Lee and Lee (2024).

    Examples
    --------
    >>> import inlavb
    >>> areas = inlavb.datasets.load("columbus")
    >>> method = inlavb.methods.SIVI(hidden=(8,), mixing_draws=20, tolerance=0.1, draws=1000)
    >>> inlavb.fit("CRIME ~ INC", areas, method=method).fixed.loc["INC", "mean"].round().item()
    -2.0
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
