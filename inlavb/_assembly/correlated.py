"""The terms `(1 + t | g)` and `(1 + t | tag | g)`."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from inlavb._assembly.distributed_lags import DistributedLags
from inlavb._assembly.measured import MeasuredTerm
from inlavb._assembly.terms import Term, joined
from inlavb._errors import InlavbError, listing, warn
from inlavb._formula.doubts.strangers import warn_of_strangers
from inlavb._formula.fixed import FixedColumns
from inlavb._formula.frame import Frame
from inlavb._formula.lags import is_lags
from inlavb._formula.measured import is_measured
from inlavb._formula.names import plain_name
from inlavb._formula.parse import TermText
from inlavb._types import Array
from inlavb.latent._base import Projection, Rows, Setting, naming, term_error
from inlavb.latent._correlated import Correlated
from inlavb.priors._defaults import Defaults


class CorrelatedTerm(Term):
    """One formula's part of a subject's effects: those at `places`. Its `effect` comes from `join_correlated`."""

    effect: Correlated
    places: Array

    def __init__(self, text: TermText, frame: Frame) -> None:
        super().__init__(text, frame)
        self.group, self.named = self.name, False
        with naming(self.name):
            self.columns = FixedColumns(text.effects or "1", frame)
        if not self.columns.names:
            raise InlavbError(f"{text.text} has no effect. Write (1 | group), or name a covariate before the bar.")
        # What tells it from another term on the same column.
        self.given_model = text.tag or self.columns.names[-1]
        if text.uncorrelated and len(self.columns.names) > 1:
            warn(
                f"In {text.text}, the effects {listing(self.columns.names)} come from one term, and stay correlated "
                "with each other, as in lme4. To part them, give each a term of its own, such as I(arm == 'b')."
            )

    def build(self, observed: Frame, everything: Frame, defaults: Defaults, carries_level: bool) -> None:
        matrix, self.defaults = self.columns.observed, defaults
        self.subjects = self.rows(observed).columns[:1]
        varies = np.ptp(matrix, axis=0) > 0
        for name, column, varying in zip(self.columns.names, matrix.T, varies):
            if not varying and name != "Intercept" and ("Intercept" in self.columns.names or not column[0]):
                raise term_error(
                    self.name, f"{name!r} is constant ({column[0]:g}) on the rows with a response. Drop it."
                )
        sizes = [np.std(column, ddof=1) if varying else abs(column[0]) for column, varying in zip(matrix.T, varies)]
        self.scales = defaults.scale / np.array(sizes)

    def widen(self, frame: Frame) -> None:
        self.subjects += self.rows(frame).columns

    def project(self, frame: Frame) -> Projection:
        with naming(self.name):
            matrix = self.columns.matrix(frame)
        return self.effect.share(self.rows(frame).columns[0], self.places, matrix)


def make_term(text: TermText, frame: Frame) -> Term:
    if is_measured(text):
        return MeasuredTerm(text, frame)
    if is_lags(text):
        return DistributedLags(text, frame)
    if text.call == "varying":
        raise InlavbError(
            f"{text.text} lets a hazard ratio change over time. Use the family 'coxph', 'weibull', 'exponential' or "
            "'gompertz', with no cure=, spatial lag or formula for a parameter. Otherwise write f(time, by=x)."
        )
    return Term(text, frame) if text.effects is None else CorrelatedTerm(text, frame)


def join_correlated(terms: Sequence[tuple[str, Term]]) -> None:
    """Give the correlated terms their effects, one for all that share a tag. Each term comes with its prefix."""
    families: dict[str | int, list[tuple[str, CorrelatedTerm]]] = {}
    for place, (prefix, term) in enumerate(terms):
        if isinstance(term, CorrelatedTerm):
            families.setdefault(term.text.tag or place, []).append((prefix, term))
    groups = [members[0][1].group for tag, members in families.items() if isinstance(tag, str)]
    for tag, members in families.items():
        first, tagged = members[0][1], isinstance(tag, str)
        if len({term.group for _, term in members}) > 1:
            columns = listing(dict.fromkeys(plain_name(term.group) for _, term in members))
            raise InlavbError(
                f"The tag {tag!r} is used with the grouping columns {columns}. Effects can be correlated only within "
                "one grouping: give the columns one name, or give each its own tag."
            )
        if len({prefix for prefix, _ in members}) < len(members):
            raise InlavbError(f"The tag {tag!r} is used twice in one formula. Put those effects in one bracket.")
        name = first.name
        if tagged and any(prefix for prefix, _ in members):
            name = first.group if groups.count(first.group) == 1 else f"{first.group}_{tag}"
        labels = [prefix * tagged + label for prefix, term in members for label in term.columns.names]
        with naming(name):
            subjects: pd.Series = joined([column for _, term in members for column in term.subjects])
        for place, (_, term) in enumerate(members[1:], start=1):
            earlier = [column for _, one in members[:place] for column in one.subjects]
            later = [column for _, one in members[place + 1 :] for column in one.subjects]
            warn_of_strangers(term.subjects[0], joined(earlier + later), term.text.text)
        setting = Setting(name, Rows([subjects]), Rows([subjects]), first.defaults)
        effect, start = Correlated(setting, labels, np.concatenate([term.scales for _, term in members])), 0
        for _, term in members:
            term.name, term.effect, term.places = name, effect, start + np.arange(len(term.scales))
            start += len(term.scales)
