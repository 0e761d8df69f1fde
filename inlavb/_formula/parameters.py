"""The one-sided formulas of a family's parameters."""

from collections.abc import Collection, Mapping
from dataclasses import replace
from typing import Any

from inlavb._errors import InlavbError
from inlavb._formula.parse import Formula
from inlavb._formula.respelling import read_formula
from inlavb.families._base import Family, hooks


def read_parameter_formulas(
    main: Formula, family: Family, columns: Collection, scope: Mapping[str, Any]
) -> dict[str, Formula]:
    """Each is read with the main formula's response, and keeps its own text."""
    found = {}
    for name, text in hooks(family).formulas.items():
        try:
            formula = read_formula(f"{main.response} {text}", family, columns, scope)[0]
        except InlavbError as error:
            raise InlavbError(f"In the formula for {name!r}: {error}") from None
        if formula.shares:
            raise InlavbError(
                f"The formula for {name!r} cannot hold {formula.shares[0].text}. To correlate its effects with those "
                "of another formula, give both one tag, as in (1 | p | group)."
            )
        found[name] = replace(formula, text=text)
    return found


def merged(main: Formula, others: Collection[Formula]) -> Formula:
    """One formula that reads every column and variable that any of these does. It is not to be fitted."""
    if not others:
        return main
    formulas = [main, *others]
    return replace(
        main,
        text="\n".join(one.text for one in formulas),
        fixed=" + ".join(f"({one.fixed})" for one in formulas),
        terms=tuple(term for one in formulas for term in one.terms),
        offsets=tuple(offset for one in formulas for offset in one.offsets),
    )
