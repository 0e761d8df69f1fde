"""Parts that choose their own resolution, such as an automatic mesh or a Cox baseline, settle it at the posterior mode.

The pilot is the same whatever the method, so that every method fits the same model.
"""

from functools import partial

import numpy as np

from inlavb._assembly.assemble import Assembly, reassemble
from inlavb._assembly.identification import identify
from inlavb._assembly.parameters import PredictorWithParameters
from inlavb._assembly.predictor import Predictor
from inlavb._assembly.shadows import coefficient_columns
from inlavb._assembly.terms import Term
from inlavb._errors import InlavbError, silenced
from inlavb._hazards.cox.predictor import with_partial_likelihood
from inlavb._hazards.cox.sketch import sketch_field
from inlavb._inference.conditional.approximation import Conditional
from inlavb._inference.conditional.laplace import Laplace
from inlavb._inference.conditional.plateaus import find_plateaus
from inlavb._inference.hyper.search import find_peak, first_point
from inlavb._inference.parallel.runner import Runner
from inlavb._inference.posteriors.centring import point_centred
from inlavb._model.hyperparameters import View
from inlavb._model.model import Model
from inlavb._types import Array
from inlavb.latent._base import Pilot
from inlavb.priors._covariance import largest_sd

# A coarse mesh overstates the range, so one step may fall short.
_MOST_REBUILDS = 3
_MOST_ROUNDS = 20  # Two are usual.
_DEAREST_WITH_SHADOWS = 5e6  # Nanoseconds of a Newton step. Each shadow multiplies the points of θ.
_MOST_BEFORE_SHADOWS = 7  # Hyperparameters.


def settle_resolution(assembly: Assembly, runner: Runner) -> Assembly:
    assembly, mode = _settle_terms(assembly, runner)
    return _settle_partial_likelihoods(assembly, runner, mode)


def _settle_terms(assembly: Assembly, runner: Runner) -> tuple[Assembly, Conditional | None]:
    """Rebuild the terms that ask for other nodes, until none does. Also the last pilot's mode, if there was one."""
    terms = [(one, term) for one in assembly.all_predictors for term in one.terms if term.provisional]
    mode = None
    for rebuilds in range(_MOST_REBUILDS + 1 if terms else 0):
        mode = _mode(assembly.model, runner)
        with silenced():  # The first assembly gave the terms' warnings.
            choices = {term: term.effect.refinement(_pilot(assembly, owner, term, mode)) for owner, term in terms}
            changes = {term: choice for term, choice in choices.items() if choice is not None}
            if not changes or rebuilds == _MOST_REBUILDS:
                break
            for term, choice in changes.items():
                term.rebuild(choice)
            assembly = identify(reassemble(assembly))
    return assembly, mode


def _settle_partial_likelihoods(assembly: Assembly, runner: Runner, mode: Conditional | None) -> Assembly:
    """Each round takes a Cox model's baseline from the last mode, which cuts the error by a factor of 30 or more."""
    hazards = with_partial_likelihood(assembly)
    for _ in range(_MOST_ROUNDS if hazards else 0):
        model = assembly.model
        if mode is None and any(one.terms or one.shares for one in hazards):  # Otherwise θ cannot move the mode.
            mode = _mode(model, runner)
        if mode is None:
            mode = first_point(Laplace(model), runner, None)
        settled = [one.follow(sketch_field(model, mode, one, assembly.layout), assembly.layout) for one in hazards]
        with silenced():
            assembly = identify(reassemble(assembly))
        if all(settled):
            return assembly
        mode = None
    if hazards:
        raise InlavbError(
            "The partial likelihood's mode was not found, as when covariates order the events perfectly and have flat "
            "priors. Give them proper priors, or use a piecewise baseline such as CoxPH(intervals=15)."
        )
    return assembly


def shadow_plateaus(assembly: Assembly, runner: Runner) -> Assembly:
    """Coefficients that are far from normal at θ's mode, where rows have several predictors, get loose shadows.

    They leave the posterior as it was, so a method may do without them.
    """
    model = assembly.model
    if not model.coupled or model.work > _DEAREST_WITH_SHADOWS or model.hypers.size > _MOST_BEFORE_SHADOWS:
        return assembly
    formulas: list[tuple[PredictorWithParameters, Predictor]] = []
    for owner in assembly.predictors.values():
        if isinstance(owner, PredictorWithParameters):
            # Loading adds shadows to θ formula by formula, so none may come before a later formula's tight ones.
            formulas = formulas * (not owner.choice()) + [(owner, one) for one in owner.may_level_off]
    if not formulas or (mode := _mode(model, runner, skewed=True)) is None:
        return assembly
    components = assembly.layout.components
    units = [one.level.varying.unit for _, one in formulas if one.level]
    columns = [
        (np.r_[components[one.key].nodes], coefficient_columns(one) / unit) for (_, one), unit in zip(formulas, units)
    ]
    if plateaus := find_plateaus(model, mode, columns):
        for place, weights, centre in plateaus:
            owner, one = formulas[place]
            owner.loose.setdefault(one.key, []).append({"weights": weights.tolist(), "centre": centre})
        with silenced():
            assembly = identify(reassemble(assembly))
    assembly.model.start = mode.state
    return assembly


def _mode(model: Model, runner: Runner, skewed: bool = False) -> Conditional | None:
    """None if the search fails, which is for the method to report. Otherwise the next search starts there."""
    try:
        mode = point_centred(lambda centred: find_peak(Laplace(centred, skewed=skewed), runner).point, model)
    except InlavbError:
        return None
    for hyper in model.hypers.free:
        hyper.initial = mode.theta[model.hypers.places[hyper.name]]
    return mode


def _pilot(assembly: Assembly, owner: Predictor, term: Term, mode: Conditional | None) -> Pilot | None:
    if mode is None:
        return None
    units = term.defaults.scale / owner.defaults.scale  # With by=, an effect is on another scale than the predictor.
    value = partial(_value, assembly.layout.components[term.name].view, mode.theta)
    return Pilot(value, _row_variance(assembly.model, owner, mode) * units**2)


def _value(view: View, theta: Array, name: str) -> float:
    values = dict(view.values(theta[None]))
    if "anisotropy" in values:
        values["ratio"] = np.exp(np.linalg.norm(values["anisotropy"], axis=1))
    return (values[name] if name in values else largest_sd(values["cov"])).item()


def _row_variance(model: Model, predictor: Predictor, mode: Conditional) -> float:
    """The typical posterior variance of a row's predictor, or 0 if the likelihood has not needed it."""
    design = predictor.fitted.design
    if not model.pattern.holds(*design.entries()):
        return 0.0
    return float(np.median(design.on(model.pattern).variances(mode.covariance[None])))
