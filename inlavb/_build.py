"""From the arguments of `fit` to a model. This is where survival and lag models plug in, each as a `Predictor`."""

from collections.abc import Mapping
from typing import Any

from inlavb._assembly.assemble import Assembly, assemble
from inlavb._assembly.categories import CategoriesPredictor
from inlavb._assembly.observations import Observations
from inlavb._assembly.parameters import PredictorWithParameters
from inlavb._assembly.patterns.observations import Pattern
from inlavb._assembly.patterns.predictor import PatternPredictor
from inlavb._assembly.predictor import Predictor
from inlavb._assembly.prior_book import PriorBook
from inlavb._assembly.several_formulas import read_formulas
from inlavb._assembly.visits.predictor import VisitsPredictor
from inlavb._errors import InlavbError, listing, suggestion
from inlavb._hazards.cox.intervals import IntervalCoxPredictor, has_intervals
from inlavb._hazards.cox.predictor import CoxPredictor, hazard_predictor
from inlavb._lag.predictors import LagPredictor, lag_predictor
from inlavb._lag.probit import SpatialProbitPredictor, is_classical
from inlavb.families._categorical import Categorical
from inlavb.families._gaussian import Gaussian
from inlavb.families._visits import RepeatedVisits

_DEFAULTS = ("weak", "r-inla")


def build_model(
    formula: Any,
    data: Any,
    family: Any,
    by_row: Mapping[str, Any],
    priors: Any,
    defaults: Any,
    scope: Mapping[str, Any],
    conjugate: bool = False,
) -> Assembly:
    """`conjugate` asks for default priors that mean-field updates have closed forms for."""
    if defaults not in _DEFAULTS:
        raise InlavbError(f"There is no defaults={defaults!r}. {suggestion(defaults, _DEFAULTS)}")
    book = PriorBook(priors, conjugate)
    formulas = read_formulas(formula, data, family, by_row, scope)
    return assemble(formulas, _predictor_class, book, defaults == "r-inla")


class _CoxWithLaggedErrors(CoxPredictor, LagPredictor):
    """A Cox model whose frailties follow a `sem` term."""


class _IntervalCoxWithLaggedErrors(IntervalCoxPredictor, LagPredictor):
    """The same with interval censoring."""


def _class_with_parameters(observations: Observations) -> type[Predictor]:
    family, names = observations.family, list(observations.parameter_formulas)
    for own in (observations, *(observations.for_parameter(name, Gaussian()) for name in names)):
        if lag_predictor(own):
            other = f"a formula for {listing(names)}" if names else f"the family {family.name!r}"
            raise InlavbError(
                f'A lag term cannot be combined with {other}. Use model="besag", "bym2" or "leroux" for the spatial '
                "dependence."
            )
    if isinstance(family, RepeatedVisits):
        return VisitsPredictor
    return CategoriesPredictor if isinstance(family, Categorical) else PredictorWithParameters


def _predictor_class(observations: Observations) -> type[Predictor]:
    if observations.parameter_formulas or isinstance(observations.family, Categorical):
        return _class_with_parameters(observations)
    lag = lag_predictor(observations)
    if isinstance(observations, Pattern):
        if lag:
            raise InlavbError('A point process takes no lag term. Use f(space, model="matern") for the dependence.')
        return PatternPredictor
    if lag and is_classical(observations):
        return SpatialProbitPredictor
    if has_intervals(observations):
        return _IntervalCoxWithLaggedErrors if lag is LagPredictor else lag or IntervalCoxPredictor
    hazard = hazard_predictor(observations.family)
    if lag is LagPredictor and hazard is CoxPredictor:
        return _CoxWithLaggedErrors
    return lag or hazard or Predictor
