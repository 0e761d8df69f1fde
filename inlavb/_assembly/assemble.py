"""From the formulas' observations to a model."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

import numpy as np

from inlavb._assembly.correlated import join_correlated
from inlavb._assembly.layout import Layout
from inlavb._assembly.measured_linking import OwnShare, link_measured
from inlavb._assembly.observations import Observations
from inlavb._assembly.predictor import Predictor
from inlavb._assembly.prior_book import PriorBook
from inlavb._assembly.several_formulas import in_formula
from inlavb._assembly.share_linking import link_shares
from inlavb._distributions.marginal import Marginal
from inlavb._errors import InlavbError
from inlavb._model.hyperparameters import Hyperparameters, View
from inlavb._model.model import Model
from inlavb._types import Array
from inlavb.latent._base import Effect
from inlavb.latent._measured import Measured
from inlavb.priors._base import Prior
from inlavb.priors._covariance import Covariance


@dataclass
class Assembly:
    """The model, and what links its arrays to the user's names and rows.

    predictors: by the name of their response, which is "" for a single formula.
    effects: every latent term by name, which is also its component's in `layout`.
    removed: by term, the flat directions that its component is constrained along, because others repeat them.
    """

    model: Model
    layout: Layout
    predictors: dict[str, Predictor]
    effects: dict[str, Effect]
    priors: dict[str, Prior]
    notes: list[str] = field(default_factory=list)
    removed: dict[str, Array] = field(default_factory=dict)

    @property
    def all_predictors(self) -> list[Predictor]:
        """Those of the responses, and of their families' parameters."""
        return _with_parameters(self.predictors)

    @property
    def measured(self) -> list[str]:
        """The coefficients of `me(...)`, which to the engine are hyperparameters."""
        return [share.name for one in self.predictors.values() for share in one.shares if isinstance(share, OwnShare)]

    def covariance_findings(self, coordinate: Callable[[int], Marginal]) -> list[str]:
        """Which covariance matrices are close to singular, given the marginal of each coordinate of θ."""
        hypers = self.model.hypers
        return [
            finding
            for hyper in hypers.free
            if isinstance(hyper, Covariance)
            for finding in hyper.findings([coordinate(index) for index in np.r_[hypers.places[hyper.name]]])
        ]


def assemble(
    formulas: Mapping[str, Observations],
    predictor_class: Callable[[Observations], type[Predictor]],
    book: PriorBook,
    r_inla: bool,
) -> Assembly:
    """Make each formula's predictor, lay the nodes out, and gather the likelihood blocks."""
    layout = Layout()
    predictors = {}
    for name, observations in formulas.items():
        with in_formula(name):
            kind = predictor_class(observations)
            predictors[name] = kind(observations, name and f"{name}:", book, r_inla)
    link_shares(predictors, book)
    everyone = _with_parameters(predictors)
    link_measured(everyone, book)
    join_correlated([(predictor.prefix, term) for predictor in everyone for term in predictor.terms])

    effects = {term.name: term.effect for predictor in everyone for term in predictor.terms}
    for name, effect in effects.items():
        view = book.view(name, effect.parameters)
        layout.add(name, effect.structure, view, labelled=effect.ordered_by_labels)
        if isinstance(effect, Measured):
            effect.condition_on_measurements(view.hypers["sd"])
    for predictor in everyone:
        coefficients = predictor.coefficients
        layout.add(predictor.key, coefficients.structure, book.view("", []), coefficients.labels, hub=True)
    for predictor in predictors.values():
        for name, effect in predictor.own_effects.items():
            effects[name] = effect
            layout.add(name, effect.structure, book.view(name, effect.parameters), hub=True)
    _add_hidden(layout, predictors)
    book.refuse_unknown()
    if not layout.size:
        raise InlavbError("The formula leaves no coefficient or term to estimate. Add one, such as the intercept.")

    return _with_blocks(layout, predictors, effects, book.hypers, book.used)


def reassemble(assembly: Assembly) -> Assembly:
    """After some terms have been rebuilt on other nodes. The hyperparameters stay the same objects."""
    terms = [term for predictor in assembly.all_predictors for term in predictor.terms]
    effects = assembly.effects | {term.name: term.effect for term in terms}
    for predictor in assembly.predictors.values():
        effects |= predictor.own_effects
    layout = Layout()
    for name, part in assembly.layout.components.items():
        structure = effects[name].structure if name in effects else part.structure
        if not part.hidden:
            layout.add(name, structure, part.view, part.labels, part.hub, labelled=part.labelled)
    _add_hidden(layout, assembly.predictors)
    return _with_blocks(layout, assembly.predictors, effects, assembly.model.hypers, assembly.priors)


def _add_hidden(layout: Layout, predictors: dict[str, Predictor]) -> None:
    for predictor in predictors.values():
        for name, structure in predictor.hidden_structures().items():
            layout.add(name, structure, View({}, {}), hidden=True)


def _with_parameters(predictors: dict[str, Predictor]) -> list[Predictor]:
    return [one for predictor in predictors.values() for one in predictor.with_parameters]


def _with_blocks(
    layout: Layout,
    predictors: dict[str, Predictor],
    effects: dict[str, Effect],
    hypers: Hyperparameters,
    priors: dict[str, Prior],
) -> Assembly:
    blocks = []
    for name, predictor in predictors.items():
        with in_formula(name):
            blocks += predictor.make_blocks(layout)
    notes = [note for part in (*_with_parameters(predictors), *effects.values()) for note in part.notes]  # type: ignore[attr-defined]
    return Assembly(Model(list(layout.components.values()), blocks, hypers), layout, predictors, effects, priors, notes)
