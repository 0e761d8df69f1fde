"""Joint draws of θ and the field from their prior."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from inlavb._assembly.assemble import Assembly
from inlavb._errors import InlavbError, listing
from inlavb._inference.conditional.log_posterior import curvature, expand
from inlavb._inference.posteriors.base import Draws
from inlavb._inference.posteriors.target_draws import chunks
from inlavb._model.model import Model
from inlavb._results.prior_density import flat_priors, levels_with_priors
from inlavb._types import Array
from inlavb.families._base import hooks
from inlavb.priors._draws import draw_from_prior
from inlavb.priors._hyper import Hyper, Shadow

_AT_ONCE = 4_000_000  # Entries of the factors of one batch.
_MOST_ROUNDS = 200  # Of drawing θ again where a family rules it out.


def prior_batches(assembly: Assembly, count: int, generator: np.random.Generator) -> Iterator[Draws]:
    model = assembly.model
    if flat := flat_priors(assembly):
        named = [name for name in flat if not name.startswith("part of ")]
        remedies = [f"Refit with priors={{{name!r}: priors.Normal(mean, sd)}}." for name in named[:1]]
        if len(named) < len(flat):
            remedies.append("A term whose level or trend is free has no proper prior: use another, such as 'ar1'.")
        raise InlavbError(
            f"There is no prior to draw from, since that of {listing(flat, 10)} is flat. {' '.join(remedies)}"
        )
    theta = _draw_theta(assembly, count, generator)
    for some in chunks(count, _AT_ONCE / (model.analysis.entries + len(model.pattern) + 1)):
        fields = _draw_fields(assembly, theta[some], generator)
        yield Draws(theta[some], fields, theta[some], np.arange(len(fields)))


def _draw_theta(assembly: Assembly, count: int, generator: np.random.Generator) -> Array:
    hypers = assembly.model.hypers
    kept = np.zeros((0, hypers.size))
    for _ in range(_MOST_ROUNDS):
        size = max(count, 100)
        theta = np.hstack([np.zeros((size, 0)), *(_draw_hyper(hyper, size, generator) for hyper in hypers.free)])
        kept = np.r_[kept, theta[_allowed(assembly, theta)]]
        if len(kept) >= count:
            return kept[:count]
    raise InlavbError("The priors seldom give values that the family allows, such as cut points in order. Change them.")


def _draw_hyper(hyper: Hyper, count: int, generator: np.random.Generator) -> Array:
    """Nothing but its own block reads a shadow."""
    return np.zeros((count, 1)) if isinstance(hyper, Shadow) else draw_from_prior(hyper, count, generator)


def _allowed(assembly: Assembly, theta: Array) -> Array:
    """A family may tie its parameters together, as cut points must be in order."""
    allowed = np.ones(len(theta), bool)
    for predictor in assembly.predictors.values():
        values, response = predictor.view.values(theta), predictor.observations.response
        tied = np.asarray(hooks(predictor.family).joint_log_prior(response, values, predictor.defaults))
        if (np.isfinite(tied) & (tied != 0)).any():
            raise InlavbError(
                f"The parameters of the family {predictor.family.name!r} have a joint prior that cannot be drawn "
                "from. Refit with defaults='weak', and give each a prior of its own."
            )
        allowed &= np.isfinite(tied)
    return allowed


@np.errstate(all="ignore")
def _draw_fields(assembly: Assembly, theta: Array, generator: np.random.Generator) -> Array:
    """Blocks other than the likelihoods are parts of the prior, whose mean one Newton step finds."""
    model: Model = assembly.model
    likelihoods = [predictor.block for predictor in assembly.predictors.values()]
    places = [place for place, block in enumerate(model.blocks) if not (block in likelihoods or not block.of_data)]
    setting = model.at(theta)
    setting = replace(
        setting, blocks=[setting.blocks[place] for place in places], values=[setting.values[place] for place in places]
    )
    if not all(block.quadratic for block in setting.blocks):
        raise InlavbError("This model's prior is not normal given its hyperparameters, and cannot be drawn from.")
    start = np.tile(model.start, (len(theta), 1))
    point = expand(model, setting, start)
    precision = curvature(setting, point.expansions)
    diagonal = model.pattern.diagonal
    # Only the likelihood reads a node with no prior at all, such as a lag model's missing response.
    precision[:, diagonal] += precision[:, diagonal] == 0
    gaussian = model.gaussian(setting, precision)
    noise = generator.standard_normal((len(theta), gaussian.noise_size))
    fields = start + gaussian.solve(point.gradient) + gaussian.colour(noise)
    if (failed := ~np.isfinite(fields).all(axis=1)).any():
        raise InlavbError(
            f"The prior reaches values too extreme to compute with, such as {model.hypers.describe(theta[failed][0])}. "
            "Give tighter priors."
        )
    _draw_levels(assembly, fields, generator)
    return fields


def _draw_levels(assembly: Assembly, fields: Array, generator: np.random.Generator) -> None:
    """Move each intercept that stands for a family's parameter, so that its level has that parameter's prior."""
    for predictor, level, design in levels_with_priors(assembly):
        part = assembly.layout.components[predictor.key]
        intercept = part.first + part.labels.index(f"{predictor.prefix}Intercept")
        wanted = draw_from_prior(level.hyper, len(fields), generator)
        fields[:, intercept] += (wanted - design.predictor(fields))[:, 0]
