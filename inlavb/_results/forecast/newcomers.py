"""Subjects that the fit has not seen, and what their visits say about their effects.

Their rows are projected as if they were one fitted subject's, the stand-in, whose nodes then take each newcomer's own
effects. So every term, shared or not, enters as it does in the fit.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from inlavb._assembly.assemble import Assembly
from inlavb._assembly.correlated import CorrelatedTerm
from inlavb._assembly.predictor import Predictor
from inlavb._assembly.terms import Term
from inlavb._errors import InlavbError, listing, suggestion
from inlavb._formula.frame import Frame
from inlavb._formula.names import names_in, plain_name
from inlavb._hazards.follow_up import repeated, risk_rows
from inlavb._hazards.predictors import baseline_of
from inlavb._inference.posteriors.base import Posterior
from inlavb._inference.posteriors.target_draws import by_draw, chunks, draw_jointly
from inlavb._model.design.matrix import Design
from inlavb._model.design.scaling import ScaledDesign
from inlavb._model.extension import Targets
from inlavb._results.forecast.effects import Evidence
from inlavb._types import Array
from inlavb.families._base import Family
from inlavb.families._response import Response
from inlavb.latent._iid import Independent


def _per_subject(term: Term) -> bool:
    return isinstance(term, CorrelatedTerm) or type(term.effect) is Independent


def subject_column(assembly: Assembly, given: str | None) -> str:
    """The column that the user named, or else the only one with correlated effects, or the only one with any."""
    terms = [term for one in assembly.predictors.values() for term in one.terms if _per_subject(term)]
    columns = list(dict.fromkeys(plain_name(term.text.columns[0]) for term in terms))
    if not columns:
        raise InlavbError("The model has no effects by subject, such as (1 + t | id). Use predict().")
    if given is not None:
        if given not in columns:
            raise InlavbError(f"subject={given!r} has no effects in the model. {suggestion(given, columns)}")
        return given
    likely = {plain_name(term.text.columns[0]) for term in terms if isinstance(term, CorrelatedTerm)} or set(columns)
    if len(likely) > 1:
        raise InlavbError(f"The model has effects for {listing(columns)}. Say which is the subject, with subject=.")
    return likely.pop()


@dataclass
class Linear:
    """Some rows of one formula, in order of their `owners`, with the likelihood that they have, if any."""

    predictor: Predictor
    owners: Array
    targets: Targets
    family: Family | None = None
    response: Response | None = None
    weights: Array | None = None

    def rows_of(self, owner: int) -> slice:
        return slice(*np.searchsorted(self.owners, [owner, owner + 1]))


class Newcomers:
    """`nodes` are the stand-in's, in the components that `names` lists."""

    def __init__(self, assembly: Assembly, subject: str) -> None:
        self._assembly, self._subject = assembly, subject
        terms = {term.name: term for one in assembly.predictors.values() for term in one.terms}
        self.names = [
            name
            for name, term in terms.items()
            if subject in names_in(" + ".join([*term.text.columns, *term.by_row.values()]))
        ]
        for name in self.names:
            if not _per_subject(terms[name]) or plain_name(terms[name].text.columns[0]) != subject:
                raise InlavbError(
                    f"The term {name!r} depends on {subject!r}, but a forecast can update only effects such as "
                    f"(1 + t | {subject}). Add the new visits to the data, and fit again."
                )
        labels = [assembly.effects[name].tables[""].labels.get_level_values(0) for name in self.names]
        common = labels[0][np.all([labels[0].isin(other) for other in labels], axis=0)]
        if not len(common):
            raise InlavbError(f"No {subject!r} of the fit has all of {listing(self.names)}. Check their labels.")
        self._stand_in, self._parts = common[0], [assembly.layout.components[name] for name in self.names]
        self.nodes = np.concatenate(
            [part.first + np.flatnonzero(own == common[0]) for part, own in zip(self._parts, labels)]
        )

    def depends(self, predictor: Predictor) -> bool:
        terms = [*predictor.terms, *(term for share in predictor.shares for term in share.terms)]
        return any(term.name in self.names for term in terms)

    def frame(self, predictor: Predictor, data: pd.DataFrame) -> Frame:
        return predictor.observations.frame_of(data.assign(**{self._subject: self._stand_in}), {})

    def visits(self, predictor: Predictor, data: pd.DataFrame, owners: Array) -> Linear | None:
        """The rows where a marker was measured."""
        observations, frame = predictor.observations, self.frame(predictor, data)
        seen, response = observations.informative(frame)
        if not len(seen):
            return None
        frame = frame.take(seen)
        response = observations.describe(response.take(seen), frame)
        if response.levels != observations.response.levels:
            raise InlavbError(
                f"{response.name!r} must have the fit's classes, {listing(observations.response.levels or (), 10)}. "
                "Make it an ordered pd.Categorical of those."
            )
        if response.levels is None:
            predictor.family.validate(response)
        targets = predictor.targets(self._assembly.layout, frame)
        design = replace(targets.design, offset=targets.design.offset + observations.exposure_of(frame))
        weights = observations.option("weights", frame)
        return Linear(predictor, owners[seen], replace(targets, design=design), predictor.family, response, weights)

    def spells(self, predictor: Predictor, latest: pd.DataFrame, owners: Array, entry: Array, end: Array) -> Linear:
        """Spells without an event, for the rows `owners` of `latest`. The result's owners count the spells."""
        frame, name = repeated(self.frame(predictor, latest), owners), predictor.observations.response.name
        spells = Response(end, np.ones(len(end)), name, frame.labels, np.full(len(end), np.inf), entry)
        rows = risk_rows(predictor, self._assembly.layout, frame, spells, baseline_of(predictor))
        return Linear(predictor, rows.owners, rows.targets, rows.family, rows.response)

    def root(self, theta: Array) -> Array:
        """At each θ, a square root of the prior covariance of a subject's effects."""
        root, first = np.zeros((len(theta), len(self.nodes), len(self.nodes))), 0
        for part in self._parts:
            values = part.view.values(theta)
            block = values["cov"] if "cov" in values else values["sd"][:, None, None]
            root[:, first : first + block.shape[1], first : first + block.shape[1]] = block
            first += block.shape[1]
        return root


class Population:
    """Joint draws of θ and of the nodes that some rows use, other than the subject's own."""

    def __init__(
        self, posterior: Posterior, newcomers: Newcomers, parts: list[Linear], count: int, generator: Any
    ) -> None:
        for part in parts:
            for extension in part.targets.extensions:
                raise InlavbError(
                    f"These rows need a level or time of the term {extension.component.name!r} that the fit lacks, "
                    "and a forecast can add only a subject. Add them to the data, and fit again."
                )
            part.targets = replace(part.targets, design=part.targets.design.multiplied_out())
        designs, size = [part.targets.design for part in parts], posterior.model.size
        used = [newcomers.nodes, *(nodes for one in designs for nodes in (one.indices, one.dense_nodes))]
        self._used = used = np.unique(np.concatenate(used, axis=None))  # type: ignore[assignment]
        nodes = Targets(Design.of(size, self._used[:, None], np.ones((len(used), 1))))
        joint = draw_jointly(posterior, [nodes], count, generator)
        self._theta, self._fields, self._own = joint.theta, joint.values[0], np.searchsorted(used, newcomers.nodes)
        self._fields[:, self._own] = 0
        self._root = newcomers.root(self._theta)
        self._factors = {
            part.predictor.prefix: np.concatenate(
                [
                    scaling.factors(self._theta[some]).reshape(some.stop - some.start, -1, size)[:, :, used]
                    for some in chunks(count, 5e6 / size)
                ]
            )
            for part in parts
            if (scaling := part.targets.scaling) is not None
        }

    def predictors(self, part: Linear, rows: slice) -> tuple[Array, Array]:
        """For each draw, the rows' predictors as an offset and as loadings on a subject's white effects."""
        design, used = part.targets.design.take(rows), self._used
        indices, dense_nodes = np.searchsorted(used, design.indices), np.searchsorted(used, design.dense_nodes)
        design = replace(design, size=len(used), indices=indices, dense_nodes=dense_nodes)
        # By draw, by use of a node (as a level, and perhaps in a slope), and by node.
        factors = self._factors.get(part.predictor.prefix, np.ones((1, 1, len(used))))
        scaled = ScaledDesign(design, factors.reshape(len(factors), -1))
        on_own = scaled.apart.matrix().reshape(len(design), -1, len(used))[:, :, self._own]
        loadings = np.einsum("run,dun->drn", on_own, factors[:, :, self._own]) @ self._root
        return scaled.predictor(self._fields), loadings

    def evidence(self, part: Linear, rows: slice) -> Evidence:
        assert part.family is not None and part.response is not None
        values, weights = by_draw(part.predictor.view, self._theta), 1.0 if part.weights is None else part.weights[rows]
        return Evidence(part.family, part.response.take(rows), values, *self.predictors(part, rows), weights)
