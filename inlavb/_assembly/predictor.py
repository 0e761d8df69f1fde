"""One formula's linear predictor and likelihood."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from typing import Any, ClassVar

import numpy as np

from inlavb._assembly.coefficients import Coefficients, spans_constant
from inlavb._assembly.correlated import make_term
from inlavb._assembly.hurdles import warn_of_unseen
from inlavb._assembly.layout import Layout
from inlavb._assembly.level import Level, OfLevel
from inlavb._assembly.main_effects import check_main_effects
from inlavb._assembly.observations import Observations
from inlavb._assembly.prior_book import PriorBook
from inlavb._assembly.shares import Share, merge, scaled
from inlavb._assembly.terms import Term, settle_names
from inlavb._errors import InlavbError
from inlavb._formula.durations import time_scale_notes
from inlavb._formula.fixed import FixedColumns
from inlavb._formula.frame import Frame
from inlavb._formula.parse import TermText
from inlavb._model.extension import Targets
from inlavb._model.likelihood.blocks import Block, RowBlock
from inlavb._model.likelihood.by_row import Likelihood
from inlavb._model.likelihood.several.level import LevelPrior
from inlavb._model.likelihood.vague import VagueBlock
from inlavb._types import Array
from inlavb.families._base import Family, hooks
from inlavb.latent._base import Effect, Projection
from inlavb.latent._structure import Structure
from inlavb.priors._base import Prior
from inlavb.priors._defaults import Defaults
from inlavb.priors._standard import Flat

_VAGUE = 10  # A vague prior's sd, in plausible sizes of an effect, as for a coefficient.


class Predictor:
    """`prefix` goes before its names, and is empty unless the model has several formulas.

    Once `make_block` has run, `fitted` holds the observed rows' predictors, and `block` their likelihood.
    Survival and lag models are subclasses, which replace the steps that differ.

    own_effects: terms that the likelihood brings, not the formula. Their nodes come last in the field.
    vague: the names of the terms whose flat directions have a vague prior, since the data do not bound them.
    parameters: the predictors of those of the family's parameters that have a formula.
    level: the quantity that the intercept stands for, if it takes that quantity's prior.
    """

    can_share: ClassVar[bool] = True
    can_follow_time: ClassVar[bool] = False
    vague: Sequence[str] = ()
    parameters: Mapping[str, "Predictor"] = {}

    def __init__(self, observations: Observations, prefix: str, book: PriorBook, r_inla: bool) -> None:
        self.observations, self.prefix, self.family = observations, prefix, observations.family
        family, formula, response, observed = (
            self.family,
            observations.formula,
            observations.response,
            observations.observed,
        )
        self.defaults = defaults = Defaults(r_inla, hooks(family).unit(response))
        self.notes = time_scale_notes(response) + hooks(family).notes()
        self._book = book
        self.shares: list[Share] = []
        self._offset_state: dict = {}
        self.fixed = self._make_fixed()
        self._columns = [
            place for place, name in enumerate(self.fixed.names) if hooks(family).has_intercept or name != "Intercept"
        ]
        self._centres = None if hooks(family).has_intercept else self._far_centres()
        names, matrix = [self.fixed.names[place] for place in self._columns], self._own(self.fixed.observed)
        if hooks(family).hurdle:
            informative = (response.y > 0) | response.censored
            warn_of_unseen(matrix, [prefix + name for name in names], informative, observed.labels)
        has_intercept = "Intercept" in names or not hooks(family).has_intercept
        level = (
            None
            if has_intercept
            else float(np.mean(hooks(family).start(response) - observations.log_exposure - self.offset(observed)))
        )
        quantity = hooks(family).intercept_stands_for()
        self.level = None if quantity is None else Level.of(quantity)
        intercept = self.level.prior if self.level else Flat()
        self.coefficients = Coefficients(names, matrix, prefix, book, defaults, level, intercept)
        self.key = f"{prefix}(coefficients)"

        needs_level = not has_intercept and not spans_constant(matrix)
        self.own_effects: dict[str, Effect] = {}
        reserved = self._make_own_terms(needs_level)
        needs_level = needs_level and not reserved
        self.terms = [self._make_term(text) for text in formula.terms]
        settle_names(self.terms, prefix, reserved)
        for term in self.terms:
            carries = (
                needs_level and term.model.intrinsic and "by" not in term.by_row and "constrain" not in term.options
            )
            term.build(self._rows_with_nodes, observations.everything, defaults, carries)
            if carries:
                needs_level = False
                self.notes.append(f"{term.name}: there is no intercept, so this term carries the level.")
        if not formula.shares:  # A shared term may be the main effect.
            self.notes += check_main_effects(self.terms, formula.fixed, observed)
        declared = family.parameters(response, defaults)
        single = [one for one in declared if one.name not in observations.parameter_formulas]
        self.view = book.view(prefix + family.name, single)

    @property
    def with_parameters(self) -> list["Predictor"]:
        return [self, *self.parameters.values()]

    def _make_fixed(self) -> FixedColumns:
        formula = self.observations.formula
        return FixedColumns(formula.fixed, self.observations.observed, self._given_prior, formula.factors)

    def _given_prior(self, name: str) -> Prior | None:
        return self._book.given(self.prefix + name)

    def _make_term(self, text: TermText) -> Term:
        return make_term(text, self.observations.observed)

    @property
    def _rows_with_nodes(self) -> Frame:
        """The rows that the likelihood reads, whose levels and times must have nodes."""
        return self.observations.observed

    def _make_own_terms(self, needs_level: bool) -> list[str]:
        """Fill `own_effects`, and return the names that they reserve. They carry the level if nothing else does."""
        return []

    def hidden_structures(self) -> dict[str, Structure]:
        """The priors of nodes that only the likelihood uses, by name. They come after all others."""
        return {}

    def _own(self, matrix: Array) -> Array:
        matrix = matrix if self._centres is None else matrix - self._centres
        return matrix if len(self._columns) == matrix.shape[1] else matrix[:, self._columns]

    def _far_centres(self) -> Array:
        """Cut points would have to follow the slope of a covariate such as a year to many digits, so it is centred."""
        means, sds = self.fixed.observed.mean(axis=0), self.fixed.observed.std(axis=0)
        centres = np.where((sds > 0) & (np.abs(means) > 15 * sds), means, 0)
        for place in np.flatnonzero(centres):
            name = self.prefix + self.fixed.names[place]
            self.notes.append(
                f"The cut points and the linear predictor measure {name!r} from {centres[place]:.6g}, its mean."
            )
        return centres

    def offset(self, frame: Frame) -> Array:
        return self.observations.offset_of(frame, self._offset_state)

    @property
    def parts(self) -> list[str]:
        """The names by which `targets` can choose among the predictor's parts."""
        return ["fixed", *self.coefficients.names, *(part.name for part in (*self.terms, *self.shares)), "offset"]  # type: ignore[attr-defined]

    @property
    def follows_time(self) -> bool:
        """Whether it is a hazard's, and changes during follow-up. `fitted` is then its value at time 0."""
        return any(share.time for share in self.shares)

    def targets(self, layout: Layout, frame: Frame, parts: Collection[str] | None = None) -> Targets:
        """The predictor on a frame's rows, or the sum of some of its `parts`. It leaves out any exposure."""
        self.require_one_value()
        parts = self.parts if parts is None else parts
        for share in self.shares:
            if share.time and share.name in parts:
                raise InlavbError(
                    f"With {share.text} the hazard changes during follow-up, and so has no one value a row. For "
                    f"survival curves, use fit.forecast(visits, times, {self.prefix[:-1]!r})."
                )
        return self.combine(layout, *self.projections(frame, parts))

    def require_one_value(self) -> None:
        """Refuse a family in which each class has a predictor, and η has no part."""
        if not hooks(self.family).has_predictor:
            raise InlavbError(
                f"The family {self.family.name!r} has a predictor for each class, and so no one value a row. Use "
                "predict(data, 'probability') for the classes' probabilities, or predict(data, parameter=...) with a "
                "class's name for its log odds."
            )

    def projections(
        self, frame: Frame, parts: Collection[str], times: Array | None = None
    ) -> tuple[dict[str, Projection], Array]:
        """The rows' projections by component, and their offset. `times` are for the shares that follow time."""
        terms = [term for term in self.terms if term.name in parts or (term.among_fixed and "fixed" in parts)]
        projections = {term.name: term.project(frame) for term in terms}
        for share in self.shares:
            for name, projection in share.projections(frame, times) if share.name in parts else ():
                merge(projections, name, projection)
        offset = self.offset(frame) if "offset" in parts else np.zeros(len(frame))
        chosen = np.array(["fixed" in parts or name in parts for name in self.coefficients.names], dtype=bool)
        if chosen.any():
            if [name for name, wanted in zip(self.coefficients.names, chosen) if wanted] == [f"{self.prefix}Intercept"]:
                matrix = np.tile(chosen, (len(frame), 1)).astype(float)
            else:
                matrix = self._own(
                    self.fixed.observed if frame is self.observations.observed else self.fixed.matrix(frame)
                )
            columns, held = self.coefficients.split(matrix if chosen.all() else matrix * chosen)
            projections[self.key], offset = Projection(None, columns), offset + held
        return projections, offset

    def combine(self, layout: Layout, projections: dict[str, Projection], offset: Array) -> Targets:
        targets = layout.targets(projections, offset)
        return scaled(targets, self.shares, layout, projections) if self.shares else targets

    def _row_targets(self, layout: Layout, frame: Frame) -> Targets:
        """The predictor that the tables report for some of the data's rows."""
        return self.targets(layout, frame)

    def make_blocks(self, layout: Layout) -> list[Block]:
        """The likelihood, and any part of the prior that ties components together."""
        return [self.make_block(layout), *self.level_blocks(layout), *self.vague_blocks(layout)]

    def level_blocks(self, layout: Layout) -> list[Block]:
        """The prior of the predictor where the covariates are at their means, unless the intercept was given one."""
        if self.level is None or not isinstance(self._book.used.get(f"{self.prefix}Intercept"), OfLevel):
            return []
        columns, held = self.coefficients.split(self._own(self.fixed.observed).mean(axis=0, keepdims=True))
        offset = held + self.offset(self.observations.observed).mean()
        design = layout.targets({self.key: Projection(None, columns)}, offset).design
        return [LevelPrior(self.level.hyper, self.level.varying.unit, design)]

    def vague_blocks(self, layout: Layout) -> list[Block]:
        scales = {term.name: term.defaults.scale for term in self.terms if term.name in self.vague}
        return [
            VagueBlock(part.structure, part.first, _VAGUE * scales.get(name, self.defaults.scale))
            for name, part in layout.components.items()
            if name in self.vague
        ]

    def make_block(self, layout: Layout) -> Block:
        self._place_rows(layout)
        block = self._likelihood(layout)
        block.scaling = self.fitted.scaling
        self.block: Block = block
        return self.block

    def _place_rows(self, layout: Layout) -> None:
        observations = self.observations
        self.fitted = self._row_targets(layout, observations.observed)
        # Rows without a response are checked now, though their predictions wait until they are asked for.
        self.unseen = np.delete(np.arange(len(observations.everything)), observations.seen)
        unseen = observations.everything.take(self.unseen) if len(self.unseen) else None
        self.unfitted = None if unseen is None else self._row_targets(layout, unseen)

    @property
    def has_row_likelihood(self) -> bool:
        return True

    def row_likelihood(self) -> Likelihood:
        """Each observed row's log-likelihood. A model that has none raises an error that says why."""
        assert isinstance(self.block, RowBlock)
        return Likelihood(self.block)

    def settled_family(self) -> Family:
        """The family with whatever the data chose for it made explicit, so that a saved fit keeps its meaning."""
        return self.observations.given_family

    def choice(self) -> dict[str, Any]:
        """Whatever else the data chose for the likelihood, for a saved fit."""
        return {}

    def adopt(self, choice: dict[str, Any]) -> None:
        """Take a saved `choice`. The model must then be assembled again."""

    def _likelihood(self, layout: Layout) -> RowBlock:
        """One row of the block for each observed row."""
        observations = self.observations
        design = replace(self.fitted.design, offset=self.fitted.design.offset + observations.log_exposure)
        return RowBlock(self.family, observations.response, design, observations.weights, self.view, self.defaults)
