"""Which parameters' coefficients need shadows among the hyperparameters, and the rows that those follow.

`_model/likelihood/several/shadows.py` says what they are for.
"""

from collections.abc import Sequence
from typing import TypedDict

import numpy as np

from inlavb._assembly.layout import Layout
from inlavb._assembly.predictor import Predictor
from inlavb._model.hyperparameters import Hyperparameters
from inlavb._model.likelihood.several.parameters import ParameterRows
from inlavb._model.likelihood.several.shadows import LOOSE_GAP, ShadowBlock, tight_gap
from inlavb._types import Array
from inlavb.families._several import monomials
from inlavb.latent._base import Projection
from inlavb.priors._hyper import LooseShadow, Shadow

_ROWS_A_NODE = 8  # With more, a Gaussian over all the coefficients understates their sds by under 7%.
_SETS_WEIGHT = 0.25  # The change in the rows' log weight for a unit of a parameter's predictor. It is 2 for a log sd.
_MOST_SHADOWS = 8  # Beyond, each parameter has one for its level alone.
_DEPENDENT = 1e-9  # A direction of the standardised covariates that is this short holds only rounding error.
_SD = 0.8  # Of a loose shadow's combination. A lattice's steps, of about 1, then leave no lumps.


class Loose(TypedDict):
    """A loose shadow, as it is saved. Its combination has an sd of about 1 and a mean of about `centre`."""

    weights: list[float]
    centre: float


@np.errstate(all="ignore")
def choose_shadows(predictor: Predictor, rows: ParameterRows) -> dict[str, int]:
    """How many for each parameter that sets the rows' weights, if η has nodes enough to absorb part of the noise."""
    design = predictor.fitted.design
    nodes = len(design.used_nodes) + len(design.dense_nodes) + (len(design.factored.nodes) if design.factored else 0)
    if nodes * _ROWS_A_NODE < len(design):
        return {}
    values = {name: np.full((1, 1), hyper.parameter.initial) for name, hyper in predictor.view.hypers.items()}
    *_, seconds, thirds = rows.derivatives(predictor.family, values, rows.guess[:, None], 3)
    twice_in_eta = (monomials(len(rows.guess), 3) == 0).sum(axis=1) == 2
    rates = np.abs(thirds[twice_in_eta].sum(axis=(1, 2)) / seconds[0].sum())
    chosen = [name for name, rate in zip(predictor.parameters, rates) if rate > _SETS_WEIGHT]
    counts = {name: len(_directions(predictor.parameters[name])) for name in chosen}
    most = _MOST_SHADOWS if sum(counts.values()) <= _MOST_SHADOWS else 1
    return {name: min(count, most) for name, count in counts.items() if count}


def shadow_block(parameter: Predictor, count: int, layout: Layout, hypers: Hyperparameters) -> ShadowBlock:
    """The hyperparameters are added to `hypers`, unless they are there already."""
    assert parameter.level is not None
    varying = parameter.level.varying
    columns, directions = coefficient_columns(parameter), _directions(parameter)[:count] / varying.unit
    guess = varying.guess - parameter.fitted.design.offset
    initial = directions @ np.linalg.lstsq(columns, guess)[0]
    labels = parameter.coefficients.labels
    made = {label: hypers.all.get(label) or Shadow(label, start) for label, start in zip(labels, initial)}
    design = layout.targets({parameter.key: Projection(None, directions)}, np.zeros(count)).design
    return ShadowBlock(hypers.view(made), design, tight_gap(len(columns)))


def loose_block(owner: Predictor, loose: Sequence[Loose], layout: Layout, hypers: Hyperparameters) -> ShadowBlock:
    """For combinations of one formula's coefficients."""
    names = [f"{owner.key} (combination {place})" for place in range(1, len(loose) + 1)]
    made = {name: hypers.all.get(name) or LooseShadow(name, _SD * one["centre"]) for name, one in zip(names, loose)}
    directions = _SD * np.array([one["weights"] for one in loose], float)
    design = layout.targets({owner.key: Projection(None, directions)}, np.zeros(len(loose))).design
    return ShadowBlock(hypers.view(made), design, _SD * LOOSE_GAP, loose=True)


def coefficient_columns(parameter: Predictor) -> Array:
    return parameter.coefficients.split(parameter.fixed.observed)[0]


def _directions(parameter: Predictor) -> Array:
    """A row for each: the predictor's projections on orthonormal columns, so that units and zeros do not matter.

    With an intercept, the first is the predictor's mean.
    """
    columns = coefficient_columns(parameter)
    triangle = np.linalg.qr(columns / np.sqrt(len(columns)), mode="r")
    pivots = np.diagonal(triangle)
    independent = np.abs(pivots) > _DEPENDENT * np.linalg.norm(triangle, axis=0)[: len(pivots)]
    return (triangle * np.sign(pivots)[:, None])[independent]
