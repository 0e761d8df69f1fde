"""How far each posterior mean moves when all the proper priors are twice and half as wide.

Where the data outweigh the priors, reweighting the posterior's draws is as good as a refit. Elsewhere it is refitted.
"""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import softmax

from inlavb._assembly.assemble import Assembly, reassemble
from inlavb._assembly.identification import with_constraints
from inlavb._assembly.level import Level
from inlavb._errors import InlavbError, silenced
from inlavb._inference.parallel.runner import Runner
from inlavb._machine import one_blas_thread
from inlavb._pilot import settle_resolution
from inlavb._results.core import checked_executor
from inlavb._results.prediction.joint import draw_count, draw_parameters
from inlavb._results.prior_density import levels_with_priors
from inlavb._results.saved_form import with_priors
from inlavb._results.state import FitState
from inlavb._types import Array
from inlavb.methods._base import run_method
from inlavb.methods._registry import find_method
from inlavb.priors._anisotropy import Anisotropy
from inlavb.priors._base import Prior, law
from inlavb.priors._hyper import Hyper
from inlavb.priors._standard import Normal
from inlavb.priors._widening import widened

_FACTORS = {"weaker": 2.0, "stronger": 0.5}
_FIRST_DRAWS = 400
_WANTED_NOISE = 0.004  # In posterior sds: the Monte Carlo error of a reweighted mean.
_MOST_NOISE = 0.01  # The same, where draws are dear.
_CLEARLY = 1.3  # The factor by which the first draws may overstate the weights' spread.
_MOST_SPREAD = 0.5  # The weights' sd over their mean, which bounds any shift. Beyond, the draws may miss a tail.


def sensitivity(state: FitState, executor: Any, progress: bool | None) -> pd.DataFrame:
    """How far each coefficient's and hyperparameter's mean moves, in posterior sds, under other priors.

    Where the data outweigh the priors, the posterior's draws are reweighted. Elsewhere it takes three quick refits.

    Parameters
    ----------
    executor, progress : optional
        As in `inlavb.fit`.

    Returns
    -------
    DataFrame
        `weaker` is the signed shift when all proper priors are twice as wide, and `stronger` when they are half as
        wide.

    Examples
    --------
    >>> import inlavb
    >>> areas = inlavb.datasets.load("columbus")
    >>> fit = inlavb.fit("CRIME ~ INC", areas, priors={"INC": inlavb.priors.Normal(0, 0.3)})
    >>> fit.sensitivity().loc["INC"].round().to_dict()  # This prior decides the answer.
    {'weaker': -3.0, 'stronger': 2.0}
    """
    executor = checked_executor(executor)
    with one_blas_thread():
        shifts = _by_reweighting(state)
        if shifts is None:
            with Runner(executor, progress, state.call.seed) as runner:
                shifts = _by_refitting(state, runner)
    sds = _column(state, "sd")
    return shifts.reindex(sds.index, fill_value=0.0).div(sds.where(sds > 0, 1), axis=0)


def _column(state: FitState, name: str) -> pd.Series:
    return pd.Series({**state.fixed[name], **state.hyper[name]}, dtype=float)


def _changed_priors(assembly: Assembly, factor: float) -> dict[str, Prior]:
    changed: dict[str, Prior] = {
        key: replace(prior, sd=factor * prior.sd) for key, prior in assembly.priors.items() if isinstance(prior, Normal)
    }
    for hyper in assembly.model.hypers.free:
        if not _is_tied(hyper):
            changed[hyper.key] = widened(hyper, factor)
    return changed


def _changed_level(level: Level, factor: float) -> Level:
    """Its range is its link, and so must stay."""
    hyper = level.hyper.with_prior(widened(level.hyper, factor))
    return replace(level, hyper=hyper) if hyper.range == level.hyper.range else level


def _is_tied(hyper: Hyper) -> bool:
    """Whether its own prior only stands in for a family's joint one, which stays as it is."""
    return getattr(hyper.prior, "function", None) is np.zeros_like


def _by_reweighting(state: FitState) -> pd.DataFrame | None:
    """A few draws show how many are needed, or that no number would do."""
    most = draw_count(state, 0)
    shifts, spread = _reweighted(state, _FIRST_DRAWS)
    needed = min((spread / _WANTED_NOISE) ** 2, most)
    if needed > _FIRST_DRAWS and spread < _CLEARLY * min(_MOST_SPREAD, _MOST_NOISE * np.sqrt(most)):
        shifts, spread = _reweighted(state, int(needed))
    return shifts if spread <= min(_MOST_SPREAD, _MOST_NOISE * np.sqrt(most)) else None


def _reweighted(state: FitState, count: int) -> tuple[pd.DataFrame | None, float]:
    """The shifts, and the greater of the two priors' weights' sd over their mean."""
    assembly = state.assembly
    nodes = assembly.model.coefficients
    theta, drawn = draw_parameters(state, nodes, count, state.generator())
    names = [name for part in assembly.model.components for name in part.labels]
    coefficients = dict(zip(names, drawn.T))
    draws = pd.DataFrame(coefficients | assembly.model.hypers.unbroken(theta, theta), index=range(count))
    shifts = {}
    spread = 0.0
    for name, factor in _FACTORS.items():
        logs = _log_ratios(assembly, _changed_priors(assembly, factor), coefficients, theta)
        if logs is None:
            return None, np.inf
        for _, level, design in levels_with_priors(assembly):
            values = drawn @ design.matrix()[:, nodes].T + design.offset
            logs += _changed_level(level, factor).hyper.log_prior(values) - level.hyper.log_prior(values)
        if not np.isfinite(logs).all():
            return None, np.inf
        weights = softmax(logs)
        spread = max(spread, count * weights.std())
        shifts[name] = (weights - 1 / count) @ (draws - draws.mean())
    return pd.DataFrame(shifts), spread


@np.errstate(all="ignore")
def _log_ratios(
    assembly: Assembly, priors: dict[str, Prior], coefficients: dict[str, Array], theta: Array
) -> Array | None:
    """Of the new prior to the old at each draw. None if weights cannot reach the new one, as when a bound moves."""
    hypers = assembly.model.hypers
    by_key = {hyper.key: hyper for hyper in hypers.free}
    logs = np.zeros(len(theta))
    for key, prior in priors.items():
        if key in coefficients:
            values = coefficients[key]
            logs += law(prior).log_density(values) - law(assembly.priors[key]).log_density(values)
            continue
        old = by_key.get(key)
        if old is None or (new := old.with_prior(prior)).range != old.range:
            return None
        own = theta[:, hypers.places[old.name]]
        logs += new.log_prior(own) - old.log_prior(own)
    return logs


def _by_refitting(state: FitState, runner: Runner) -> pd.DataFrame:
    """One quick method without draws serves the old priors and the new, so that its errors cancel."""
    steep = any(block.steep for block in state.assembly.model.blocks)  # No Gaussian at the mode suits a step.
    method = state.call.method if state.call.method.name == "mfvb" else find_method("auto" if steep else "vbc")

    def means(factor: float) -> pd.Series:
        try:
            with silenced():
                assembly = settle_resolution(_changed_model(state, factor), runner)
                refitted = FitState(state.call, assembly, run_method(method, assembly.model, runner))
        except InlavbError as error:
            raise InlavbError(f"The refit with priors {factor:g} times as wide failed. {error}") from None
        return _column(refitted, "mean")

    reference = means(1)
    shifts = pd.DataFrame({name: means(factor) - reference for name, factor in _FACTORS.items()})
    axes = [hyper.angle_name for hyper in state.assembly.model.hypers.free if isinstance(hyper, Anisotropy)]
    shifts.loc[axes] = (shifts.loc[axes] + 90) % 180 - 90
    return shifts


def _changed_model(state: FitState, factor: float) -> Assembly:
    assembly = with_priors(state, _changed_priors(state.assembly, factor))
    levels = levels_with_priors(assembly)
    for predictor, level, _ in levels:
        predictor.level = _changed_level(level, factor)
    return with_constraints(reassemble(assembly), assembly.removed) if levels else assembly
