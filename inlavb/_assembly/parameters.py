"""A formula whose family has formulas for some of its parameters."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, ClassVar

import numpy as np

from inlavb._assembly.layout import Layout
from inlavb._assembly.level import Level
from inlavb._assembly.observations import Observations
from inlavb._assembly.predictor import Predictor
from inlavb._assembly.prior_book import PriorBook
from inlavb._assembly.several_formulas import in_parameter
from inlavb._assembly.shadows import Loose, choose_shadows, loose_block, shadow_block
from inlavb._errors import InlavbError, listing
from inlavb._model.design.matrix import Design
from inlavb._model.design.sums import stacked
from inlavb._model.likelihood.blocks import Block, RowBlock
from inlavb._model.likelihood.by_row import Likelihood
from inlavb._model.likelihood.several.block import CoupledBlock, Units
from inlavb._model.likelihood.several.parameters import ParameterLikelihood, ParameterRows, Varying
from inlavb._model.likelihood.several.repeats import first_of_kind
from inlavb._types import Array
from inlavb.families._base import Family, hooks
from inlavb.families._censoring import Lifetime
from inlavb.families._links import Link
from inlavb.families._response import Response
from inlavb.priors._base import Parameter


class PredictorWithParameters(Predictor):
    """Its own predictor is η, as for any formula. Those of the parameters are in `parameters`."""

    can_shadow: ClassVar[bool] = True

    def __init__(self, observations: Observations, prefix: str, book: PriorBook, r_inla: bool) -> None:
        super().__init__(observations, prefix, book, r_inla)
        declared = {one.name: one for one in self.family.parameters(observations.response, self.defaults)}
        self._check_names(declared)
        # By parameter, how many shadows its coefficients have. None until the first design shows what they need.
        self._shadows: dict[str, int] | None = None if self.can_shadow and book.chooses_freely else {}
        self.loose: dict[str, list[Loose]] = {}  # By the key of a formula's coefficients. The pilot fills it.
        self.parameters = {}
        for name in filter(observations.parameter_formulas.__contains__, declared):
            with in_parameter(name):
                own = self._observations_for(name, OfParameter(declared[name], self.family))
                self.parameters[name] = ParameterPredictor(own, f"{prefix}{name}:", book, r_inla)
        if hooks(self.family).drift(observations.response):
            self.notes += [
                f"{prefix}{name}: it also moves the hazard's level, by an amount that depends on the unit of time. So "
                "put its covariates in the main formula too."
                for name in self.parameters
                if name != "cure"
            ]

    def _observations_for(self, name: str, family: Family) -> Observations:
        return self.observations.for_parameter(name, family)

    def _check_names(self, declared: dict[str, Parameter]) -> None:
        family = self.family
        for name in self.observations.parameter_formulas:
            if name not in declared:
                known = [*declared, *["cure"] * (hooks(family).survival and isinstance(family, Lifetime))]
                those = f"Its parameters are {listing(dict.fromkeys(known), 20)}." if known else "It has none."
                if not hooks(family).has_predictor:
                    those += " The first class is the reference, which takes none."
                if name == "cure":
                    those += " cure= is for a Surv(...) response with a parametric family, such as 'weibull'."
                raise InlavbError(f"The family {family.name!r} has no parameter {name!r} to give a formula. {those}")
            if not hooks(family).has_intercept:
                raise InlavbError(
                    f"The cut points of {family.name!r} must stay in order on every row, so {name!r} takes no formula. "
                    "For effects that differ by class, use family='categorical'."
                )

    @property
    def varying(self) -> dict[str, Varying]:
        return {name: one.level.varying for name, one in self.parameters.items() if one.level}

    def make_blocks(self, layout: Layout) -> list[Block]:
        priors = []
        for name, parameter in self.parameters.items():
            with in_parameter(name):
                priors += parameter.make_blocks(layout)
        blocks = super().make_blocks(layout)
        if self._shadows is None:
            self._shadows = choose_shadows(self, self._rows)
        for name, count in self._shadows.items():
            priors.append(shadow_block(self.parameters[name], count, layout, self._book.hypers))
        for owner in self.with_parameters:
            if owner.key in self.loose:
                priors.append(loose_block(owner, self.loose[owner.key], layout, self._book.hypers))
        return [*blocks, *priors]

    @property
    def may_level_off(self) -> list[Predictor]:
        """Its formulas whose coefficients may be given loose shadows."""
        own = [one for one in self.with_parameters if one.level and one.coefficients.labels]
        return own if self._book.chooses_freely else []

    def choice(self) -> dict[str, Any]:
        return {name: part for name, part in [("shadows", self._shadows), ("loose", self.loose)] if part}

    def adopt(self, choice: dict[str, Any]) -> None:
        self._shadows = dict(choice.get("shadows", {}))
        self.loose = dict(choice.get("loose", {}))

    def _likelihood(self, layout: Layout) -> RowBlock:
        observations = self.observations
        self._rows = ParameterRows(self.family, observations.response, self.varying)
        own = replace(self.fitted.design, offset=self.fitted.design.offset + observations.log_exposure)
        self._designs = [own] * hooks(self.family).has_predictor
        self._designs += [one.fitted.design for one in self.parameters.values()]
        in_units = stacked([_divided(design, unit) for design, unit in zip(self._designs, self._rows.units)])
        # A user's own family may hold arrays of all the rows.
        divisible = type(self.family).__module__.startswith("inlavb.") and hooks(self.family).divisible()
        self._firsts = first_of_kind(observations.response, self._designs) if divisible else self._rows.owners
        distinct = np.flatnonzero(self._firsts == self._rows.owners)
        if len(distinct) == len(self._firsts):
            return self._coupled(in_units, [self._rows], observations.weights)
        totals = np.bincount(self._firsts, observations.weights).astype(float)
        return self._coupled(in_units, [self._rows.take(distinct)], totals)

    def _coupled(self, predictors: Design, groups: Sequence[Units], weights: Array | None) -> CoupledBlock:
        response = self.observations.response
        typical = {name: float(one.value(np.array(one.guess))) for name, one in self.varying.items()}
        return CoupledBlock(self.family, response, predictors, groups, weights, self.view, self.defaults, typical)

    def row_likelihood(self) -> Likelihood:
        assert isinstance(self.block, CoupledBlock)
        return ParameterLikelihood(self.block, self._rows, self._designs, self._firsts, self.observations.weights)

    def settled_family(self) -> Family:
        return self.observations.given_family


class ParameterPredictor(Predictor):
    """It has no likelihood of its own. Its family's link takes the predictor to the parameter's values."""

    def make_blocks(self, layout: Layout) -> list[Block]:
        self._place_rows(layout)
        return [*self.level_blocks(layout), *self.vague_blocks(layout)]


class OfParameter(Family):
    """What stands for the family in a parameter's predictor."""

    def __init__(self, parameter: Parameter, family: Family) -> None:
        self.name = parameter.name
        self._parameter = parameter
        self._varying = Level.of(parameter).varying
        self._ratio = None if hooks(family).has_predictor else hooks(family).ratio  # A class's log odds have one.
        low, high = self._varying.range.low, self._varying.range.high
        self.link = "identity" if low == -np.inf == -high else "log" if np.isinf(high - low) else "logit"

    @property
    def _link(self) -> Link:
        return Link(self.link, self._varying.range.theta, self._varying.value)

    def _intercept_stands_for(self) -> Parameter:
        return self._parameter

    def _start(self, response: Response) -> Array:
        return np.full(len(response.y), self._varying.guess)

    def _unit(self, response: Response) -> float:
        return self._varying.unit


def _divided(design: Design, unit: float) -> Design:
    design = design.multiplied_out()
    return replace(design, weights=design.weights / unit, dense=design.dense / unit, offset=design.offset / unit)
