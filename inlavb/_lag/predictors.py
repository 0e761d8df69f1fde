"""The predictors of formulas with a lag term."""

from collections.abc import Collection
from copy import copy
from dataclasses import replace
from typing import ClassVar, NoReturn

import numpy as np

from inlavb._assembly.layout import Layout
from inlavb._assembly.observations import Observations
from inlavb._assembly.predictor import Predictor
from inlavb._assembly.prior_book import PriorBook
from inlavb._assembly.terms import Term, settle_names
from inlavb._distributions.base import Marginals
from inlavb._errors import InlavbError
from inlavb._formula.fixed import FixedColumns
from inlavb._formula.frame import Frame
from inlavb._formula.parse import TermText
from inlavb._inference.posteriors.base import Posterior
from inlavb._lag.block import LagBlock
from inlavb._lag.missing_responses import GappyLagBlock, Gaps, filled_in
from inlavb._lag.reduced_form import ReducedForm
from inlavb._lag.sums_of_squares import (
    Errors,
    ExponentialErrors,
    ExponentialOutcome,
    LaggedErrors,
    LaggedOutcome,
    LatentErrors,
    Outcome,
)
from inlavb._lag.terms import WHOLE_PERIODS, DurbinColumns, LagTerm
from inlavb._model.extension import Targets
from inlavb._model.hyperparameters import View
from inlavb._model.likelihood.blocks import Block
from inlavb._spatial.weights.filters import Autoregressive
from inlavb._types import Array
from inlavb.families._adapted import declared
from inlavb.families._base import Family, hooks
from inlavb.families._cox import CoxPH
from inlavb.families._gaussian import Gaussian
from inlavb.families._ordinal import Ordinal
from inlavb.families._response import Response
from inlavb.latent._base import Projection, Table, term_error
from inlavb.latent._lag import Lag, Sar, Sem, Unspecified
from inlavb.latent._registry import find_model
from inlavb.priors._standard import Fixed


def _lag_model(text: TermText, frame: Frame) -> type[Lag] | None:
    try:
        model = find_model(frame.value(text.options.get("model", "'iid'"), scope_first=True), "")
    except InlavbError:  # The term itself will say so, under its name.
        return None
    return model if issubclass(model, Lag) else None


def lag_predictor(observations: Observations) -> type[Predictor] | None:
    """The class for a formula with a lag term."""
    found = [(text, model) for text in observations.formula.terms if (model := _lag_model(text, observations.observed))]
    if not found:
        return None
    if len(found) > 1:
        raise InlavbError(
            f"The formula has two lag terms, {found[0][0].text} and {found[1][0].text}. For a lag of both the response "
            'and the errors use one term, with model="sac" or "mess11", and error_graph= for a second matrix.'
        )
    (text, model), family = found[0], observations.family
    if _is_econometric(family):
        return GaussianLagPredictor
    if isinstance(declared(family), Gaussian) and observations.response.ends is not None:
        raise InlavbError(
            f"{text.text} makes each response depend on its neighbours' values, which Censored(...) leaves unknown. "
            'For spatial effects beside censored values, use a term such as model="besag" or "bym2".'
        )
    if model not in (Sar, Sem):
        plain = ", with the identity link and no se=" * isinstance(declared(family), Gaussian)
        raise InlavbError(
            f'{text.text} needs a Gaussian response{plain}. The family {family.name!r} takes "sar" or "sem".'
        )
    return LatentLagPredictor if model is Sar else LagPredictor


def _is_econometric(family: Family) -> bool:
    """Whether the lag term's errors are the family's own. With known standard errors, they are a second noise."""
    return isinstance(family, Gaussian) and family.se is None


class LagPredictor(Predictor):
    """An ordinary predictor, but for any Durbin columns and its impacts. `term` is the lag term."""

    can_share = False
    by_unit: ClassVar[bool] = False  # Whether the model needs one row a unit, even with a lag of the errors alone.

    def __init__(self, observations: Observations, prefix: str, book: PriorBook, r_inla: bool) -> None:
        self._hypers = book.hypers
        super().__init__(observations, prefix, book, r_inla)

    def _make_fixed(self) -> FixedColumns:
        observations = self.observations
        fixed, self._made = super()._make_fixed(), {}
        for text in observations.formula.terms:
            if _lag_model(text, observations.observed):
                self.term = self._made[text.text] = LagTerm(text, observations, self.by_unit)
        terms = [self._make_term(text) for text in observations.formula.terms]
        named = [copy(term) for term in terms]
        settle_names(named, self.prefix, [])
        self._prepare(named[terms.index(self.term)].name)
        self._hold_sd_if_classes()
        if isinstance(self.family, CoxPH) and (self.term.has_durbin or not self.term.ordinary):
            raise self.term.lag.error('a Cox model takes only "sem", without durbin=. Use that, or family="weibull".')
        return DurbinColumns(fixed, observations, self.term) if self.term.has_durbin else fixed

    def _prepare(self, name: str) -> None:
        self.term.prepare(name, self.defaults)

    def _hold_sd_if_classes(self) -> None:
        """Scaling up η and its sd together hardly changes the classes' likelihood, so the priors would set both."""
        effect, response = self.term.effect, self.observations.response
        binary = hooks(self.family).takes_trials and (response.trials is None or np.max(response.trials) == 1)
        kind = "binary" if binary else "ordinal" if isinstance(declared(self.family), Ordinal) else None
        if kind and len(response.y) <= effect.structure.size:
            effect.parameters = [
                replace(one, prior=Fixed(1), prior_on="sd") if one.name == "sd" else one for one in effect.parameters
            ]
            self.notes.append(
                f"{effect.name}: one {kind} response a unit says little about {effect.name}.sd, so it is held at 1 "
                "unless it is given a prior. The coefficients and impacts grow with it."
            )
        if binary and self.family.link == "probit":
            self.notes.append(
                f"{effect.name}: this is not the classical spatial probit, since the link's own noise comes on top of "
                "the lagged one, which makes the dependence come out stronger. For that model add classical=True."
            )

    def _prior_of_rows(self, layout: Layout, inside: Targets, view: View) -> LagBlock:
        """Where the lag term has a node η for each row, B(Aη − `inside`) is white noise."""
        term = self.term
        if inside.extensions:
            raise term.lag.error(
                f"the term {inside.extensions[0].component.name!r} has levels that occur only in rows with no "
                "response, which the lag cannot carry to their neighbours. Drop that term, or those periods."
            )
        design, nodes = inside.design.multiplied_out(), layout.components[term.name].nodes
        design = replace(
            design,
            indices=np.column_stack([design.indices, np.arange(nodes.start, nodes.stop)]),
            weights=np.column_stack([design.weights, -np.ones(len(design))]),
        )
        (one,), used = term.filters.used, np.unique(design.indices)
        filtered = None, one.name, term.panel.spread(one.weights.matrix), one.weights.bounds[1]
        own = (used >= nodes.start) & (used < nodes.stop)
        errors = LaggedErrors(*filtered) if term.filters.outcome is None else LatentErrors(*filtered, own)
        return LagBlock(design, Outcome(np.zeros(len(design)), design.offset), errors, term.filters.used, view)

    def _make_term(self, text: TermText) -> Term:
        return self._made.get(text.text) or super()._make_term(text)

    @property
    def lag_view(self) -> View:
        """The lag term's own hyperparameters."""
        names = [parameter.name for parameter in self.term.lag.parameters]
        return self._hypers.view({name: self._hypers.all[f"{self.term.name}.{name}"] for name in names})

    @property
    def covariates(self) -> dict[str, str | None]:
        """Each slope's name, with that of its Durbin coefficient if it has one."""
        names = self.fixed.names
        lagged = self.fixed.lagged if isinstance(self.fixed, DurbinColumns) else []
        plain = names[: len(names) - len(lagged)]
        partners = {place: self.prefix + name for place, name in zip(lagged, names[len(plain) :])}
        return {self.prefix + name: partners.get(place) for place, name in enumerate(plain) if name != "Intercept"}


class GaussianLagPredictor(LagPredictor):
    """B(Ay − Dx − offset) is white noise. `fitted` is Dx + offset on all rows, and `predict` applies A⁻¹."""

    by_unit = True

    def _prepare(self, name: str) -> None:
        observations = self.observations
        if observations.weights is not None:
            raise term_error(
                name,
                "weights= multiply each row's log-likelihood, and a lag model's is no sum over rows. For unequal "
                "error variances use family=Gaussian(weights=...).",
            )
        super()._prepare(name)
        self._precisions = observations.option("gaussian weights", observations.everything)
        self._declare_missing_responses()

    def _declare_missing_responses(self) -> None:
        """Give the lag term a node and a row of a table for each, by period and then by unit."""
        observations, lag = self.observations, self.term.lag
        in_order = self.term.panel.rows.T.ravel()
        self._missing = in_order[~np.isin(in_order, observations.seen)]
        if not len(self._missing):
            return
        if self._precisions is not None:  # The family has checked only the weights beside a response.
            everything = observations.everything
            blank = Response(np.zeros(len(everything)), np.ones(len(everything)), observations.response.name)
            self.family.validate(observations.describe(replace(blank, labels=everything.labels), everything))
        lag.structure = Unspecified(len(self._missing))
        lag.tables = {".missing": Table(self.term.labels_of(self._missing))}
        lag.notes.append(
            f"{lag.name}: the missing responses are integrated out. random[{lag.name + '.missing'!r}] predicts them "
            "from the observed ones."
        )

    @property
    def _rows_with_nodes(self) -> Frame:
        """A row without a response still reaches its neighbours."""
        return self.observations.everything

    def make_block(self, layout: Layout) -> Block:
        observations = self.observations
        self.fitted = self.targets(layout, observations.everything)
        self.unseen = np.sort(self._missing)
        self.unfitted = None
        design = self.fitted.design
        response = np.full(len(design), np.nan)
        response[observations.seen] = observations.response.y

        outcome = self._outcome(filled_in(response, design), design.offset)
        filters = self.term.filters.used
        view = self._hypers.view(self.view.hypers | self.lag_view.hypers)
        if len(self._missing):
            gaps = Gaps(self._missing, np.r_[layout.components[self.term.name].nodes])
            self.block = GappyLagBlock(design, gaps, outcome, self._errors(), filters, view)
        else:
            self.block = LagBlock(design, outcome, self._errors(), filters, view)
        return self.block

    @property
    def has_row_likelihood(self) -> bool:
        return False

    def row_likelihood(self) -> NoReturn:
        raise InlavbError(
            "The rows of a lag model are not independent given their predictors, so DIC, WAIC, CPO, PIT and "
            "cross-validation, which add up over rows, do not apply. Compare by the log marginal likelihood."
        )

    def _outcome(self, response: Array, offset: Array) -> Outcome:
        one = self.term.filters.outcome
        if one is None:
            return Outcome(response, offset)
        matrix = self.term.panel.spread(one.weights.matrix)
        kind = LaggedOutcome if isinstance(one, Autoregressive) else ExponentialOutcome
        return kind(response, offset, one.name, matrix, one.weights.norm)

    def _errors(self) -> Errors:
        one, precisions = self.term.filters.errors, self._precisions
        if one is None:
            return Errors(precisions)
        matrix = self.term.panel.spread(one.weights.matrix)
        if isinstance(one, Autoregressive):
            return LaggedErrors(precisions, one.name, matrix, one.weights.bounds[1])
        return ExponentialErrors(precisions, one.name, matrix, one.weights.norm)

    def predict(
        self, posterior: Posterior, layout: Layout, frame: Frame, scale: str, parts: Collection[str] | None
    ) -> Marginals:
        """The reduced form A⁻¹(Dx + offset), and for "observation" its noise too. It uses no neighbour's response."""
        term, lag, noisy = self.term, self.term.lag, scale == "observation"
        if term.filters.outcome is None and not noisy:
            return posterior.targets(self.targets(layout, frame, parts))
        rows = np.arange(len(frame))
        precisions = self.observations.option("gaussian weights", frame) if noisy else None
        panel = term.arrange(frame)
        if panel is None:
            panel = term.panel
            rows, given, frame = term.fitted_rows(frame, WHOLE_PERIODS), frame, self.observations.everything
            fitted = self._precisions
            same = precisions is None or fitted is None or np.array_equal(precisions, fitted[rows])
            if not (same and np.array_equal(self.offset(given), self.offset(frame)[rows])):
                raise lag.error(f"the offsets or weights are not those fitted. {WHOLE_PERIODS}")
            precisions = fitted
        form = ReducedForm(panel, self.block.view, precisions)
        return form.marginals(posterior, self.targets(layout, frame, parts), rows, noisy)


class LatentLagPredictor(LagPredictor):
    """η = ρWη + Dx + ε. The term's nodes are η itself, one for each row, and any offset is added outside the lag."""

    def _prepare(self, name: str) -> None:
        super()._prepare(name)
        self.term.lag.parameters.append(self.defaults.sd())
        self.term.lag.structure = Unspecified(len(self.observations.everything))

    def _far_centres(self) -> Array:
        """Cut points would follow mean(x) β / (1 − ρ), a bent ridge. If W's rows sum to 1, centring moves only them."""
        if not np.allclose(self.term.filters.weights.sums, 1):
            return super()._far_centres()
        self.notes.append("The cut points and the linear predictor measure each covariate from its mean.")
        return self.fixed.observed.mean(axis=0)

    def targets(self, layout: Layout, frame: Frame, parts: Collection[str] | None = None) -> Targets:
        if parts is not None and set(parts) != set(self.parts):
            raise self.term.lag.error("the lag mixes all parts of the predictor, so none can be chosen. Drop terms=.")
        remedy = "For the effect of a covariate use impacts(). For new rows, refit with their response missing."
        nodes = self.term.fitted_rows(frame, remedy)
        return layout.targets({self.term.name: Projection.onto(nodes)}, self.offset(frame))

    def make_blocks(self, layout: Layout) -> list[Block]:
        parts = [part for part in self.parts if part != "offset"]
        inside = super().targets(layout, self.observations.everything, parts)
        prior = self._prior_of_rows(layout, inside, self.lag_view)
        return [self.make_block(layout), prior]
