"""Exact sampling."""

from numbers import Integral
from typing import Any

from inlavb._errors import InlavbError
from inlavb._inference.mcmc.sample import sample_posterior
from inlavb._inference.parallel.runner import Runner
from inlavb._inference.posteriors.base import Posterior
from inlavb._model.model import Model
from inlavb.methods._base import Method


class MCMC(Method):
    """Draws from the exact posterior, by Hamiltonian Monte Carlo preconditioned with the sparse Laplace factor.

    Its only error is Monte Carlo error, so it serves to check the other methods. `fit.diagnostics` has R-hat and the
    effective sample sizes. Its name is "mcmc".

    Parameters
    ----------
    draws : int, optional
        How many each chain takes after warm-up. By default they go on until `effective` is reached.
    warmup : int, optional
        How many each chain takes first, to tune the moves. By default from 120 to several hundred.
    chains : int, optional
        By default from 4 for a large model to 32 for a small one.
    effective : int, optional
        In place of `draws`, the least bulk and tail effective sample size to aim for, within a cap on the work. By
        default it is 20,000 where that is cheap.

    References
    ----------
    Neal (2011); Shahbaba et al. (2014); Vehtari et al. (2021).

    Examples
    --------
    >>> import inlavb
    >>> areas = inlavb.datasets.load("columbus")
    >>> fit = inlavb.fit("CRIME ~ INC", areas, method=inlavb.methods.MCMC(effective=1000))
    >>> fit.fixed.loc["INC", "mean"].round().item()
    -2.0
    """

    name = "mcmc"

    def __init__(
        self,
        draws: int | None = None,
        warmup: int | None = None,
        chains: int | None = None,
        effective: int | None = None,
    ) -> None:
        if draws is not None and effective is not None:
            raise InlavbError("MCMC's draws= and effective= both say when to stop. Give only one of them.")
        self.draws, self.warmup = _whole("draws", draws, 10, 10**7), _whole("warmup", warmup, 0, 10**6)
        self.chains, self.effective = _whole("chains", chains, 1, 1024), _whole("effective", effective, 100, 10**6)

    def _run(self, model: Model, runner: Runner) -> Posterior:
        return sample_posterior(
            model, runner, effective=self.effective, draws=self.draws, warmup=self.warmup, chains=self.chains
        )


def _whole(name: str, value: Any, least: int, most: int) -> int | None:
    if value is None:
        return None
    if isinstance(value, bool) or not isinstance(value, Integral) or not least <= int(value) <= most:
        raise InlavbError(f"MCMC's {name}={value!r} must be a whole number from {least:,} to {most:,}.")
    return int(value)
