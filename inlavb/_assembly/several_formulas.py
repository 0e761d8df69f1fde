"""Several formulas: the frame, family and options of each, and its name."""

from collections.abc import Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager
from typing import Any

import numpy as np

from inlavb._assembly.observations import Observations
from inlavb._assembly.patterns.observations import Pattern
from inlavb._errors import InlavbError, listing, suggestion
from inlavb.families._base import Family
from inlavb.families._point_process import PointProcess
from inlavb.families._registry import find_family


def in_formula(name: str) -> AbstractContextManager[None]:
    """Say which of several formulas an error is about."""
    return _within(name and f"In the formula {name!r}")


def in_parameter(name: str) -> AbstractContextManager[None]:
    return _within(f"In the formula for {name!r}")


@contextmanager
def _within(place: str) -> Iterator[None]:
    try:
        yield
    except InlavbError as error:
        if not place:
            raise
        raise InlavbError(f"{place}: {error}") from None


def read_formulas(
    formula: Any, data: Any, family: Any, by_row: Mapping[str, Any], scope: Mapping[str, Any]
) -> dict[str, Observations]:
    """By the name of each response, which is "" for a formula given alone."""
    if not isinstance(formula, list | tuple | Mapping):
        if isinstance(family, list | tuple):
            raise InlavbError("family= is a list, but there is one formula. Give one family, or a list of formulas.")
        return {"": _read(formula, data, find_family(family), by_row, scope)}
    keys = list(formula) if isinstance(formula, Mapping) else None
    texts = list(formula.values() if isinstance(formula, Mapping) else formula)
    if not texts:
        raise InlavbError("There is no formula. Give at least one, such as 'y ~ x'.")
    for key in keys or ():
        if not isinstance(key, str) or not key or ":" in key:
            raise InlavbError(f"A formula is named {key!r}. Give each a name that is text, with no colon.")
    count = len(texts)
    of_frames = not isinstance(data, Mapping) or all(hasattr(value, "columns") for value in data.values())
    frames = _each("data", data, keys, count) if of_frames else [data] * count
    families = [find_family(one) for one in _each("family", family, keys, count)]
    options = {role: _by_formula(role, value, keys, families) for role, value in by_row.items()}
    found: dict[str, Observations] = {}
    for place, text in enumerate(texts):
        own = {role: values[place] for role, values in options.items()}
        with in_formula(keys[place] if keys else str(text)[:60]):
            observations = _read(text, frames[place], families[place], own, scope)
        name = keys[place] if keys else observations.response.name
        if name in found:
            raise InlavbError(
                f"Two formulas have the response {name!r}. Name them in a dict, as in {{'men': '{name} ~ ...', "
                f"'women': '{name} ~ ...'}}."
            )
        found[name] = observations
    for observations, frame in zip(found.values(), frames):
        for name, source in found.items():
            if any(f"{share.source}:".startswith(f"{name}:") for share in observations.formula.shares):
                observations.borrow(frame, source)
    return found


def _read(text: Any, data: Any, family: Family, by_row: Mapping[str, Any], scope: Mapping[str, Any]) -> Observations:
    if isinstance(family, PointProcess):
        return Pattern(text, data, family, by_row, scope)
    return Observations(text, data, family, by_row, scope)


def _each(role: str, value: Any, keys: list[str] | None, count: int, optional: bool = False) -> list[Any]:
    """A value for each formula, from a list, from a dict by the formulas' names, or from one for all."""
    if isinstance(value, Mapping):
        if keys is None:
            raise InlavbError(f"{role}= is a dict, but the formulas are a list. Give both as lists, or both as dicts.")
        for key in value:
            if key not in keys:
                raise InlavbError(f"{role}= has the key {key!r}, which names no formula. {suggestion(key, keys)}")
        if (missing := [key for key in keys if key not in value]) and not optional:
            raise InlavbError(f"{role}= has no entry for the formula {listing(missing)}. Add one.")
        return [value.get(key) for key in keys]
    if not isinstance(value, list | tuple):
        return [value] * count
    if len(value) != count:
        raise InlavbError(
            f"The list of formulas has length {count}, but {role}= has length {len(value)}. Give one entry for each "
            f"formula{', None where it has none' * optional}, or a single value for all."
        )
    return list(value)


def _by_formula(role: str, value: Any, keys: list[str] | None, families: list[Family]) -> list[Any]:
    count = len(families)
    if isinstance(value, list | tuple) and len(value) > count and all(isinstance(one, int | float) for one in value):
        value = np.array(value)  # One value a row.
    if isinstance(value, list | tuple | Mapping):
        return _each(role, value, keys, count, optional=True)
    # One for all goes to the families that take it. If none does, each refuses it.
    takes = [getattr(family, f"_takes_{role}", True) and not isinstance(family, PointProcess) for family in families]
    takes = [taken or role == "offset" for taken in takes]
    return [value if taken or not any(takes) else None for taken in takes]
