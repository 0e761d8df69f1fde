"""The keywords by which any family takes a formula for one of its parameters."""

import inspect
from collections.abc import Callable, Mapping
from functools import wraps
from typing import Any

from inlavb._errors import InlavbError


def checked_formulas(family: object, given: Mapping[str, Any]) -> dict[str, str]:
    """Whether the family has such parameters shows only once it has seen the response."""
    for name, value in given.items():
        if value is not None and not (isinstance(value, str) and value.lstrip().startswith("~")):
            raise InlavbError(
                f"{type(family).__name__} has no option {name}={value!r:.60}. If {name!r} is one of its parameters, "
                f"give it a formula with nothing before the ~, as in {name}='~ x', or hold it at a value with "
                f"priors={{'{getattr(family, 'name', 'family')}.{name}': priors.Fixed(...)}}."
            )
    return {name: value for name, value in given.items() if value is not None}


def taking_formulas(initialise: Callable[..., None]) -> Callable[..., None]:
    """A subclass's `__init__`, for which each keyword that it does not name is a parameter's formula."""
    own = inspect.signature(initialise).parameters
    if any(one.kind is one.VAR_KEYWORD for one in own.values()):  # It passes them on itself.
        return initialise
    positional = [one for one in list(own.values())[1:] if one.kind is not one.KEYWORD_ONLY]

    @wraps(initialise)
    def wrapped(self: Any, /, *arguments: Any, **keywords: Any) -> None:
        if any(isinstance(value, str) and value.lstrip().startswith("~") for value in arguments) and not positional:
            raise InlavbError(
                f"{type(self).__name__} takes a formula by the name of its parameter, as in probability='~ x' or "
                "size='~ x'. Add that name."
            )
        initialise(self, *arguments, **{name: value for name, value in keywords.items() if name in own})
        if formulas := checked_formulas(self, {name: value for name, value in keywords.items() if name not in own}):
            vars(self)["_formulas"] = {**vars(self).get("_formulas", {}), **formulas}

    return wrapped
