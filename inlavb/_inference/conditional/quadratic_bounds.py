"""The conditionals of Lee and Lee: a quadratic bound where a family offers one, and Laplace's step elsewhere."""

from copy import copy

from inlavb._errors import InlavbError, suggestion
from inlavb._model.likelihood.blocks import RowBlock
from inlavb._model.model import Model
from inlavb.families._base import hooks

_CHOICES = ("optimal", "classic")
CLASSIC_NOTE = (
    "The classic conditionals can be off by several posterior sds, most of all for binary data. Use them to "
    "reproduce an analysis, and fit.check() to measure their error."
)


def checked_conditionals(conditionals: object) -> str:
    if not isinstance(conditionals, str) or conditionals not in _CHOICES:
        raise InlavbError(f"There is no conditionals={conditionals!r}. {suggestion(conditionals, _CHOICES)}")
    return conditionals


def with_bounds(model: Model) -> tuple[Model, list[bool]]:
    """The model with bounds for expected log-likelihoods, and which of its blocks need one but have none."""
    bounded, lacking = copy(model), []
    bounded.blocks = []
    for block in model.blocks:
        family = hooks(block.family).bounded() if isinstance(block, RowBlock) else None
        if isinstance(block, RowBlock) and family is not None:
            block = copy(block)
            block.family = family
        bounded.blocks.append(block)
        lacking.append(family is None and not block.quadratic)
    bounded.row_blocks = [block for block in bounded.blocks if isinstance(block, RowBlock) and not block.quadratic]
    return bounded, lacking


def describe_classic(model: Model, lacking: list[bool], other: str) -> str:
    """Such as " with the Jaakkola-Jordan bound". `other` is what the blocks without a bound get."""
    used = ["the Jaakkola-Jordan bound"] * (sum(lacking) < len(model.row_blocks)) + [other] * any(lacking)
    return f" with {' and '.join(used)}" if used else ""
