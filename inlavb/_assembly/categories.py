"""A formula for classes in no order, each of which but the first has a predictor of its own."""

from dataclasses import replace

import numpy as np

from inlavb._assembly.layout import Layout
from inlavb._assembly.observations import Observations
from inlavb._assembly.parameters import PredictorWithParameters
from inlavb._assembly.prior_book import PriorBook
from inlavb._errors import InlavbError
from inlavb._formula.frame import Frame
from inlavb._model.extension import Targets
from inlavb.priors._defaults import Defaults


class CategoriesPredictor(PredictorWithParameters):
    """The classes are its parameters. They take over the formula's terms, and leave η with none."""

    can_share = False
    can_shadow = False

    def __init__(self, observations: Observations, prefix: str, book: PriorBook, r_inla: bool) -> None:
        formula, family = observations.formula, observations.family
        if formula.shares:
            raise InlavbError(
                f"A formula for {family.name!r} cannot hold {formula.shares[0].text}. To correlate its effects with "
                "those of another formula, give both one tag, as in (1 | p | group)."
            )
        if "offset" in observations.options:
            raise InlavbError(
                f"With {family.name!r}, offset= does not say which classes it is for. Write + offset(...) in the "
                "formula for all but the reference, or in one class's own, as in Categorical(b='~ x + offset(z)')."
            )
        shared = replace(formula, text=f"~{formula.code.partition('~')[2]}")
        classes = [one.name for one in family.parameters(observations.response, Defaults(r_inla))]
        observations.parameter_formulas = dict.fromkeys(classes, shared) | observations.parameter_formulas
        observations.formula = replace(formula, fixed="0", terms=(), offsets=())
        super().__init__(observations, prefix, book, r_inla)
        reference = (observations.response.levels or ())[0]
        self.notes.append(f"The coefficients of {observations.response.name!r} are log odds against {reference!r}.")

    def _row_targets(self, layout: Layout, frame: Frame) -> Targets:
        return layout.targets({}, np.zeros(len(frame)))
