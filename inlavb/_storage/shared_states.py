"""The first release's reading of scale(`a-b`) beside scale(`a b`), which the fits that it saved still need.

It kept what a transform learns under the call's text, with _ for each odd character of a name. So one of the two calls
learnt its mean and sd, and the other used them. Which one came first varied between processes, and was not saved.
"""

import ast
import re
from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import islice, product
from typing import Any

from formulaic.transforms import TRANSFORMS
from formulaic.utils.code import format_expr

from inlavb._errors import listing, warn
from inlavb._formula.factors import Factors
from inlavb._formula.frame import Frame
from inlavb._formula.names import QUOTED, as_python, as_typed, with_backticks

_MOST_READINGS = 64  # Each costs an assembly of the model. Six pairs of look-alike calls have this many.


@dataclass(frozen=True)
class SharedStates:
    """One possible reading. In each group of calls, the first is the one that learnt."""

    groups: tuple[tuple[str, ...], ...]

    def __call__(self, expressions: Iterable[str], frame: Frame) -> dict:
        """The state with which the evaluation of some fixed effects starts."""
        state: dict = {}
        present = set(_learning_calls(expressions))
        for first, *others in self.groups:
            if first in present:
                frame.evaluate(as_typed(first), state)
                state |= {other: state.get(first, {}) for other in others}
        return state

    def warn(self) -> None:
        first, *others = map(as_typed, self.groups[0])
        warn(
            f"The release that saved this fit misread its formula: {listing(others)} used what {first!r} had learnt "
            "from another column, since their names look alike. The fit keeps the numbers that it was saved with. "
            "Fit it again for the right ones."
        )


def possible_readings(model: dict[str, Any]) -> Iterator[SharedStates]:
    """There are none unless some calls look alike."""
    groups = []
    for entry in model["formulas"]:
        for text in (entry["fixed"], *(term["effects"] or "1" for term in entry["terms"])):
            alike = defaultdict(list)
            for call in _learning_calls(Factors(with_backticks(text, entry["data"].columns)).computed.values()):
                alike[re.sub(QUOTED, _as_released, as_typed(call))].append(call)
            groups += [tuple(calls) for calls in alike.values() if len(calls) > 1]
    orders = [[calls[place:] + calls[:place] for place in range(len(calls))] for calls in dict.fromkeys(groups)]
    return map(SharedStates, islice(product(*orders), _MOST_READINGS if groups else 0))


def _learning_calls(expressions: Iterable[str]) -> list[str]:
    """As formulaic spells them in the keys of its state."""
    calls = [
        format_expr(node)
        for expression in expressions
        for node in ast.walk(ast.parse(as_python(expression), mode="eval"))
        if isinstance(node, ast.Call) and isinstance(node.func, ast.Name)
        if hasattr(TRANSFORMS.get(node.func.id), "__is_stateful_transform__")
    ]
    return list(dict.fromkeys(calls))


def _as_released(match: re.Match) -> str:
    return re.sub(r"\W|^(?=\d)", "_", match[0][1:-1]) if match[0][0] == "`" else match[0]
