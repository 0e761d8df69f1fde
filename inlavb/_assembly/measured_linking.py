"""The coefficient of each `me(...)`, which scales the term's nodes as a share's scales another formula's."""

import math
from collections.abc import Iterable

from inlavb._assembly.measured import MeasuredTerm
from inlavb._assembly.predictor import Predictor
from inlavb._assembly.prior_book import PriorBook
from inlavb._assembly.share_linking import stretch
from inlavb._assembly.shares import Share
from inlavb._formula.frame import Frame
from inlavb._types import Array
from inlavb.families._base import hooks
from inlavb.latent._base import Projection, term_error
from inlavb.priors._base import Parameter
from inlavb.priors._hyper import Hyper
from inlavb.priors._standard import Normal


class OwnShare(Share):
    """Its term is one of the predictor's own, and is projected as such."""

    def projections(self, frame: Frame, times: Array | None) -> list[tuple[str, Projection]]:
        return []


def link_measured(predictors: Iterable[Predictor], book: PriorBook) -> None:
    """Each coefficient has the name and the priors of a plain covariate's."""
    for predictor in predictors:
        for term in predictor.terms:
            if not isinstance(term, MeasuredTerm):
                continue
            _check_place(term, predictor)
            unit = predictor.defaults.scale / term.spread
            prior = book.coefficient(term.name, Normal(0, 1000**0.5 if predictor.defaults.r_inla else 10 * unit))
            hyper = Hyper(term.name, Parameter("coefficient", prior, 0.0, low=-math.inf))
            stretch(hyper, unit)
            view = book.hypers.view({term.name: hyper})
            predictor.shares.append(OwnShare(term.name, term.text.text, predictor, [term], False, None, None, view))


def _check_place(term: MeasuredTerm, predictor: Predictor) -> None:
    if term.name in predictor.coefficients.names:
        raise term_error(term.name, "the covariate is in the formula both plainly and in me(...). Keep one of them.")
    if predictor.observations.parameter is not None:
        raise term_error(term.name, "me(...) cannot be in the formula of a parameter or a class. Use the plain column.")
    if hooks(predictor.family).site_column():
        raise term_error(term.name, "me(...) gives each row a true value of its own, but a site's rows must share one.")
    if not predictor.can_share:
        raise term_error(term.name, "me(...) cannot join a spatial lag model. Use a besag or bym2 term.")
