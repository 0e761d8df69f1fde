"""R's spellings that work here, turned into ours before the formula is parsed.

A column, a variable or a function of the user's with one of these names keeps its own meaning. A saved fit holds the
respelt parts, so it does not depend on this module.
"""

import re
from collections.abc import Callable, Collection, Mapping
from copy import copy
from dataclasses import replace
from typing import Any

from inlavb._errors import InlavbError
from inlavb._formula.habits import refuse_r_habits
from inlavb._formula.lags import lags_as_term
from inlavb._formula.measured import measured_as_term
from inlavb._formula.names import QUOTED, is_plain, masked, plain_name, with_backticks
from inlavb._formula.parse import (
    Formula,
    arguments_of,
    as_column,
    check_text,
    closes_at_end,
    depths_of,
    is_survival,
    one_line,
    parse,
    split_outside_brackets,
)
from inlavb.families._base import Family, hooks
from inlavb.families._cox import CoxPH

_VALUES = {"TRUE": "True", "FALSE": "False", "T": "True", "F": "False"}
_CALLS = {"factor": "C", "as.factor": "C", "splines::ns": "ns", "survival::Surv": "Surv", "survival::strata": "strata"}
_SWITCHES = "cyclic|scale|center|constrain|intercept|raw|durbin"  # Elsewhere a T may be a mistyped column.


def read_formula(text: Any, family: Family, columns: Collection, scope: Mapping[str, Any]) -> tuple[Formula, Family]:
    """The parsed formula, and the family with any strata that the formula names."""
    code = _respelt(with_backticks(one_line(check_text(text)), columns), columns, scope)
    sides = [side for _, side in split_outside_brackets(code, "~")]
    if len(sides) == 2 and not callable(scope.get("strata")):
        terms, strata = _without_strata(sides[1])
        if strata:
            code, family = f"{sides[0]}~{terms}", _with_strata(family, strata)
    for name, as_term in (("lags", lags_as_term), ("me", measured_as_term)):
        if len(sides) == 2 and name in code and not callable(scope.get(name)):
            response, terms = (side for _, side in split_outside_brackets(code, "~"))
            code = f"{response}~{_with_calls_as_terms(terms, name, as_term)}"
    formula = parse(code, columns, scope)
    refuse_r_habits(formula, columns, scope)
    if is_survival(formula.response):
        family = hooks(family).for_times()
    return replace(formula, text=text), family


def _respelt(code: str, columns: Collection, scope: Mapping[str, Any]) -> str:
    def respell(match: re.Match) -> str:
        word = match[0]
        if match["call"]:
            return word if callable(scope.get(word)) else _CALLS[word]
        if not match["value"] or word in columns or word in scope:
            return word
        is_switch = re.search(rf"\b({_SWITCHES})\s*=\s*$", code[: match.start()])
        return _VALUES[word] if len(word) > 1 or is_switch else word

    calls = "|".join(map(re.escape, _CALLS))
    values = "|".join(_VALUES)
    code = re.sub(rf"{QUOTED}|(?<![\w.])(?:(?P<call>{calls})(?=\s*\()|(?P<value>{values})\b(?!\s*[(.]))", respell, code)
    code = re.sub(rf"({QUOTED})|\bBoundary\.knots(?=\s*=)", lambda match: match[1] or "boundary_knots", code)
    return code if callable(scope.get("c")) else _with_lists(code)


def _with_lists(code: str) -> str:
    """An argument c(1, 2) is [1, 2]."""
    letters = list(code)
    depths = depths_of(code)
    for match in re.finditer(r"(?<=[(,=])\s*(c\s*)\(", masked(code)):
        opening = match.end() - 1
        letters[match.start(1) : match.end(1)] = [""] * len(match[1])
        letters[opening] = "["
        letters[depths.index(depths[opening] - 1, opening)] = "]"
    return "".join(letters)


def _with_calls_as_terms(terms: str, name: str, as_term: Callable[[str], str]) -> str:
    """A formula's right side, with each call of that name written as the `f(...)` that it stands for."""
    pieces = []
    for sign, piece in split_outside_brackets(terms, "+-"):
        call = piece.strip()
        if sign != "-" and re.match(rf"{name}\s*\(", call) and closes_at_end(call):
            piece = f" {as_term(call)} "
        elif re.search(rf"(?<![\w.]){name}\s*\(", masked(call)):
            raise InlavbError(f"In {call!r}, {name}(...) must be a term of its own, joined by +.")
        pieces.append(sign + piece)
    return "".join(pieces)


def _without_strata(terms: str) -> tuple[str, list[str]]:
    """The other terms, and the columns that `strata(...)` names."""
    others, strata = [], []
    for sign, piece in split_outside_brackets(terms, "+-"):
        call = piece.strip()
        if sign != "-" and re.match(r"strata\s*\(", call) and closes_at_end(call):
            strata += _strata_of(call)
        else:
            others.append(sign + piece)
    return "".join(others).strip().removeprefix("+") or "1", strata


def _strata_of(call: str) -> list[str]:
    positional, keywords = arguments_of(call)
    parts = [part.strip() for argument in positional for _, part in split_outside_brackets(argument, ":")]
    parts = [as_column(re.sub(r"^C\(\s*(.*?)\s*\)$", r"\1", part)) for part in parts]
    if keywords or not parts or not all(is_plain(part) or re.fullmatch("`[^`]*`", part) for part in parts):
        raise InlavbError(f"{call} must name columns alone, as in strata(centre, sex). Compute any other as a column.")
    return [plain_name(part) for part in parts]


def _with_strata(family: Family, strata: list[str]) -> Family:
    if not isinstance(family, CoxPH):
        raise InlavbError(
            f"strata({', '.join(strata)}) gives each stratum a baseline hazard of its own, which the family "
            f"{family.name!r} has not. Use family='coxph', or write C({strata[0]}) for a level in each stratum."
        )
    names = list(dict.fromkeys([*hooks(family).label_columns(), *strata]))
    family = copy(family)
    family.strata = names if len(names) > 1 else names[0]
    return family
