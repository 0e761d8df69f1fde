"""The prior density of a named quantity, to draw beside its posterior, and which priors have none."""

from collections.abc import Callable
from functools import partial

import numpy as np

from inlavb._assembly.assemble import Assembly
from inlavb._assembly.level import Level
from inlavb._assembly.predictor import Predictor
from inlavb._model.design.matrix import Design
from inlavb._model.likelihood.several.level import LevelPrior
from inlavb._types import Array
from inlavb.priors._base import law
from inlavb.priors._hyper import POWERS, Hyper, addresses
from inlavb.priors._standard import Flat, Normal


def prior_density(assembly: Assembly, name: str) -> Callable[[Array], Array] | None:
    """None for a flat prior, and for a part of a matrix, whose own prior has no simple form."""
    for hyper in assembly.model.hypers.free:
        if name in addresses(hyper.name) and type(hyper) is Hyper:
            power = POWERS[addresses(hyper.name)[name]]
            return None if isinstance(hyper.prior, Flat) else partial(_of_hyper, hyper, power)
    prior = assembly.priors.get(name)
    return partial(_of_coefficient, prior) if isinstance(prior, Normal) else None


def flat_priors(assembly: Assembly) -> list[str]:
    """What has an improper prior."""
    model = assembly.model
    found = []
    for part in model.components:
        if getattr(part.structure, "proper_by_block", False):
            continue
        if part.labels:
            found += [name for name in part.labels if repr(assembly.priors[name]) == "Flat()"]
        elif part.structure.size - part.structure.constraints.shape[0] > part.structure.rank:
            found.append(f"part of {part.name}")
    return found + [hyper.name for hyper in model.hypers.free if repr(hyper.prior) == "Flat()"]


def levels_with_priors(assembly: Assembly) -> list[tuple[Predictor, Level, Design]]:
    """The predictors whose level has a family's parameter's prior, each with the one row that gives that level."""
    return [
        (predictor, predictor.level, block.plain)
        for predictor in assembly.all_predictors
        for block in predictor.level_blocks(assembly.layout)
        if predictor.level is not None and isinstance(block, LevelPrior) and isinstance(block.plain, Design)
    ]


def _of_coefficient(prior: Normal, x: Array) -> Array:
    return np.exp(law(prior).log_density(x))


@np.errstate(all="ignore")
def _of_hyper(hyper: Hyper, power: int, x: Array) -> Array:
    value = x ** (1 / power)
    theta = hyper.range.theta(value)
    density = np.exp(hyper.log_prior(theta[:, None]) - hyper.range.log_slope(theta))
    return np.nan_to_num(density / np.abs(power * value ** (power - 1)))
