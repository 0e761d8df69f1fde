"""The variables that a formula can see."""

import sys
from collections import ChainMap
from collections.abc import Mapping
from typing import Any

_COMPREHENSIONS = ("<listcomp>", "<dictcomp>", "<setcomp>")


def caller_scope() -> Mapping[str, Any]:
    """The variables of whoever called the function that calls this."""
    frames = [sys._getframe(2)]
    # Before Python 3.12 a comprehension has a frame of its own, which hides its function's variables.
    while frames[-1].f_code.co_name in _COMPREHENSIONS and frames[-1].f_back is not None:
        frames.append(frames[-1].f_back)
    return ChainMap(*(dict(frame.f_locals) for frame in frames), frames[0].f_globals)
