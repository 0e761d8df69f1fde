"""Linking `shared(...)`, `current(...)` and `slope(...)` to the formulas that they name."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from inlavb._assembly.correlated import CorrelatedTerm
from inlavb._assembly.predictor import Predictor
from inlavb._assembly.prior_book import PriorBook
from inlavb._assembly.several_formulas import in_formula
from inlavb._assembly.shares import Share
from inlavb._assembly.terms import Term, joined
from inlavb._errors import InlavbError, suggestion, warn
from inlavb._formula.doubts.strangers import warn_of_strangers
from inlavb._formula.names import names_in
from inlavb._formula.parse import ShareText
from inlavb._model.hyperparameters import View
from inlavb._types import Array
from inlavb.latent._iid import Independent
from inlavb.priors._base import Parameter
from inlavb.priors._hyper import Hyper, Range
from inlavb.priors._standard import Normal


def link_shares(predictors: Mapping[str, Predictor], book: PriorBook) -> None:
    """Find what each formula shares, and give those terms the nodes that its rows need."""
    for name, predictor in predictors.items():
        with in_formula(name):
            for text in predictor.observations.formula.shares:
                share = _find(text, predictor, predictors, book)
                predictor.shares.append(share)
                for term in share.terms:
                    if share.time not in names_in(" + ".join([*term.text.columns, *term.by_row.values()])):
                        _check_subjects(predictor, share, term)
                        # A new node can take only one coefficient, so a slope's subjects all get nodes of their own.
                        rows = predictor.observations.everything if text.slope else predictor.observations.observed
                        term.widen(share.frame(rows))
                        _refuse_repeats(predictor, share, term)


def _find(text: ShareText, user: Predictor, predictors: Mapping[str, Predictor], book: PriorBook) -> Share:
    others = {name: one for name, one in predictors.items() if one is not user}
    if not others:
        raise InlavbError(f"{text.text} uses another formula, and there is none. Give a list or dict of formulas.")
    known: dict[str, tuple[Predictor, list[Term]]] = {name: (one, one.terms) for name, one in others.items()}
    if not text.current:
        known = {_address(one, term): (one, [term]) for one in others.values() for term in one.terms}
    if text.source not in known:
        kind = "response" if text.current else "term"
        raise InlavbError(f"{text.text} names no {kind} of another formula. {suggestion(text.source, known)}")
    source, terms = known[text.source]
    if not (user.can_share and source.can_share):
        raise InlavbError(f"{text.text} joins a spatial lag model, which can share nothing. Use a besag or bym2 term.")
    if text.current:
        _check_marker(text, source)
    _check_time(text, user, source, terms)

    size, effect, name = source.defaults.scale, None, text.source.replace(":", "_")
    if text.effect is not None:
        labels = terms[0].columns.names if isinstance(terms[0], CorrelatedTerm) else []
        if text.effect not in labels:
            raise InlavbError(
                f"In {text.text}, the term has no such correlated effect. {suggestion(text.effect, labels)}"
            )
        effect, name = labels.index(text.effect), f"{name}[{text.effect}]"
        size = terms[0].scales[effect]  # type: ignore[attr-defined]
    pace = None
    if text.slope:
        pace = _pace(text, source, terms)
        size /= pace
        name += "_slope"
    name = user.prefix + (text.name or name)
    view = _coefficient(name, user.defaults.scale / size, user.defaults.r_inla, book)
    return Share(name, text.text, source, terms, text.current, effect, text.time, view, pace)


def _pace(text: ShareText, source: Predictor, terms: list[Term]) -> float:
    """The sd of the visits' times, which makes the prior of a slope's coefficient free of their unit."""
    for term in terms:
        copies = [column for role, column in term.by_row.items() if role != "by"]
        if text.time in names_in(" + ".join([*term.text.columns, *copies])):
            raise InlavbError(
                f"{text.text} needs a smooth course, but the term {term.name!r} has its values at separate times. "
                f"Model the marker's course with coefficients, such as ns({text.time}, df=4)."
            )
    times = source.observations.observed.numbers(f"`{text.time}`", "The time")
    return float(np.std(times)) or 1.0


def _address(owner: Predictor, term: Term) -> str:
    """A tagged term belongs to several formulas, and this names one's part of it."""
    return owner.prefix + term.group if isinstance(term, CorrelatedTerm) and term.text.tag else term.name


def _check_marker(text: ShareText, source: Predictor) -> None:
    observations = source.observations
    if observations.response.upper is not None or observations.formula.shares:
        raise InlavbError(
            f"{text.text} needs a marker whose formula is no survival model and shares nothing itself. Name such a "
            "marker, or share one of the terms."
        )
    if source.offset(observations.observed).any() or source.coefficients.held.any():
        raise InlavbError(
            f"{text.text} cannot scale the marker's offset or Fixed coefficients. Give an exposure as exposure=, "
            "subtract the offset from the marker, or use a tight Normal prior."
        )


def _check_time(text: ShareText, user: Predictor, source: Predictor, terms: list[Term]) -> None:
    response = user.observations.response
    if text.time is None:
        slopes = any(isinstance(term, CorrelatedTerm) and term.columns.names != ["Intercept"] for term in terms)
        if response.upper is not None and (text.current or (slopes and text.effect is None)):
            choice = "" if text.current else ", or choose one effect with effect='Intercept'"
            raise InlavbError(f"{text.text} changes during follow-up. Name the visits' time with time={choice}.")
        return
    if response.upper is None or not user.can_follow_time:
        raise InlavbError(
            f"{text.text} follows time in a hazard. Use Surv(...) with the family 'coxph', 'weibull', "
            "'exponential' or 'gompertz', and no cure= or formula for a parameter, or drop time=."
        )
    response.refuse(
        np.isfinite(response.upper) & (response.upper > response.y),
        "is interval censored",
        f"With {text.text}, give events and right censoring only.",
    )
    texts = [source.fixed.text] * text.current
    texts += [part for term in terms for part in (term.text.effects or "", *term.text.columns, *term.by_row.values())]
    read = [name for name in names_in(" + ".join(texts)) if name in source.observations.observed.columns]
    if text.time not in read:
        raise InlavbError(f"What {text.text} uses does not depend on {text.time!r}. {suggestion(text.time, read)}")
    visits, last = source.observations.observed.numbers(f"`{text.time}`", "The time").max(), response.y.max()
    if not last / 6 < visits < 6 * last:
        warn(
            f"In {text.text}, the visits' {text.time!r} reaches {visits:.4g} but {response.name!r} reaches {last:.4g}. "
            "Give both in one unit, from one origin."
        )


def _check_subjects(user: Predictor, share: Share, term: Term) -> None:
    """A shared term joins two formulas only through the labels that both have."""
    own = term.rows(share.source.observations.observed)
    others = term.rows(share.frame(user.observations.observed))
    if isinstance(term, CorrelatedTerm):
        warn_of_strangers(others.columns[0], joined(term.subjects), share.text)
        return
    if term.effect.project(others).extended is None:  # Every label was found, perhaps under another type.
        return
    if type(term.effect) is Independent:
        warn_of_strangers(others.columns[0], own.columns[0], share.text)
    if own.replicate is not None and others.replicate is not None:
        warn_of_strangers(others.replicate, own.replicate, share.text)


def _refuse_repeats(user: Predictor, share: Share, term: Term) -> None:
    """A frame of visits would count each patient's death once a visit."""
    response = user.observations.response
    if response.upper is None or not (isinstance(term, CorrelatedTerm) or type(term.effect) is Independent):
        return
    subjects = term.rows(share.frame(user.observations.observed)).columns[0]
    rows = pd.DataFrame({"subject": subjects.to_numpy(), "time": response.y, "entry": response.entry})
    if len(rows.drop_duplicates()) == subjects.nunique() < len(rows) / 1.5:
        raise InlavbError(
            f"Each {subjects.name!r} repeats one survival time on several rows, so it would count several times. Give "
            f"this formula a frame of its own, such as data.drop_duplicates({subjects.name!r})."
        )


@dataclass(frozen=True)
class _Stretched(Range):
    """The real line in steps of `unit`, so that the search does not depend on the data's units."""

    unit: float

    def value(self, theta: Array) -> Array:
        return self.unit * theta

    def theta(self, value: Array) -> Array:
        return value / self.unit

    def log_slope(self, theta: Array) -> Array:
        return np.full_like(theta, math.log(self.unit))


def stretch(hyper: Hyper, unit: float) -> None:
    """Have the search take an unbounded coefficient in steps of `unit`."""
    if hyper.size and hyper.range == Range(-math.inf, math.inf) and getattr(hyper.prior, "scale", "") != "internal":
        hyper.range, hyper.initial = _Stretched(-math.inf, math.inf, unit), hyper.initial / unit


def _coefficient(name: str, unit: float, r_inla: bool, book: PriorBook) -> View:
    prior = Normal(1, 10**-0.5) if r_inla else Normal(0, 10 * unit)
    view = book.view(name, [Parameter("coefficient", prior, unit / 2, low=-math.inf)])
    hyper = view.hypers["coefficient"]
    stretch(hyper, unit)
    return replace(view, hypers={name: hyper}, places={name: view.places["coefficient"]})
