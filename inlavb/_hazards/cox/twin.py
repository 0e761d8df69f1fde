"""A partial likelihood gives no density to a time, so criteria come from the same model with its smooth baseline."""

from copy import copy
from dataclasses import replace

from inlavb._assembly.assemble import Assembly, reassemble
from inlavb._assembly.identification import with_constraints
from inlavb._errors import silenced, warn
from inlavb._hazards.cox.predictor import CoxPredictor, with_partial_likelihood


def with_densities(assembly: Assembly) -> Assembly:
    """The assembly itself, unless it has a partial likelihood. The other must then be fitted anew."""
    hazards = with_partial_likelihood(assembly)
    if not hazards:
        return assembly
    if any(one.pools_strata for one in hazards):
        warn(
            "Criteria need a smooth baseline, and these strata are too many to have one each. So the criteria are "
            "those of the model without strata. Judge a matched analysis by its coefficients' intervals."
        )
    predictors = {name: copy(one) for name, one in assembly.predictors.items()}
    for predictor in predictors.values():
        if isinstance(predictor, CoxPredictor):
            predictor.partial = None
    with silenced():
        return with_constraints(reassemble(replace(assembly, predictors=predictors)), assembly.removed)
