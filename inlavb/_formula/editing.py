"""A formula made from another, as by R's `update`: in ". ~ . + x - z", each dot stands for that side of the old one."""

import re
from collections.abc import Collection

from inlavb._errors import InlavbError, listing, suggestion
from inlavb._formula.factors import Factors
from inlavb._formula.names import masked, with_backticks
from inlavb._formula.parse import check_text, closes_at_end, one_line, split_outside_brackets

_DOT = r"(?<![\w.)\]])\.(?![\w.])"
# Calls that are terms of their own, and so cannot go inside brackets with the fixed effects.
_OWN_TERMS = r"(f|offset|shared|current|slope|strata|varying|lags|me)\s*\("


def has_dots(text: object) -> bool:
    plain = masked(one_line(check_text(text)))
    return re.search(_DOT, plain) is not None or plain.lstrip().startswith("~")


def edit_formula(old: str, change: str, columns: Collection) -> str:
    if not has_dots(change):
        return change
    sides = [side.strip() for _, side in split_outside_brackets(one_line(change), "~")]
    if len(sides) != 2:
        raise InlavbError(f"The formula {change!r} must have one ~, as in '. ~ . + x'.")
    response, right = (side.strip() for _, side in split_outside_brackets(one_line(old), "~"))
    old_terms = signed_terms(right)

    terms: list[tuple[str, str]] = []
    for sign, piece in signed_terms(sides[1]):
        if piece == "." and sign == "+":
            terms += old_terms
        elif re.search(_DOT, masked(piece)):
            fixed = [term for term in old_terms if not _stands_alone(term[1])]
            terms.append((sign, _fill_dots(piece, f"({joined_terms(fixed)})")))
            terms += [term for term in old_terms if term not in fixed]
        elif sign == "-":
            terms = _without(terms, piece, columns)
        elif not any(own == "+" and _same(piece, other) for own, other in terms):
            terms.append((sign, piece))
    return f"{_fill_dots(sides[0] or '.', response)} ~ {joined_terms(terms)}".strip()


def signed_terms(side: str) -> list[tuple[str, str]]:
    return [(sign or "+", piece.strip()) for sign, piece in split_outside_brackets(side, "+-") if piece.strip()]


def joined_terms(terms: list[tuple[str, str]]) -> str:
    return " ".join(f"{sign} {piece}" for sign, piece in terms).removeprefix("+ ") or "1"


def _fill_dots(text: str, filling: str) -> str:
    for match in reversed(list(re.finditer(_DOT, masked(text)))):
        text = text[: match.start()] + filling + text[match.end() :]
    return text


def _stands_alone(piece: str) -> bool:
    if re.match(_OWN_TERMS, piece):
        return closes_at_end(piece)
    return piece.startswith("(") and closes_at_end(piece) and len(split_outside_brackets(piece[1:-1], "|")) > 1


def _same(one: str, other: str) -> bool:
    return re.sub(r"[\s`]", "", one).replace("'", '"') == re.sub(r"[\s`]", "", other).replace("'", '"')


def _without(terms: list[tuple[str, str]], piece: str, columns: Collection) -> list[tuple[str, str]]:
    """Subtracting what is not there is an error, since the model would silently stay as it was."""
    rest = [(sign, other) for sign, other in terms if sign == "-" or not _same(piece, other)]
    if len(rest) == len(terms) and piece.startswith("f("):
        whole = _meant_by(piece, terms)
        if len(whole) > 1:
            texts = listing([text for _, text in whole])
            raise InlavbError(f"{piece!r} could be any of {texts}. Write out the one to remove, or its name=.")
        rest = [term for term in terms if term not in whole]
    if not _stands_alone(piece):
        subtracted = [*rest, ("-", piece)]
        if _fixed_terms(subtracted, columns) != _fixed_terms(rest, columns):  # It is a part of a product.
            return subtracted
    if len(rest) == len(terms):
        known = [*_fixed_terms(terms, columns), *(other for _, other in terms if _stands_alone(other))]
        raise InlavbError(f"The formula has no term {piece!r} to remove. {suggestion(piece, known)}")
    return rest


def _meant_by(piece: str, terms: list[tuple[str, str]]) -> list[tuple[str, str]]:
    """`f(time)` serves for the term of that name, as the summary prints it, or else for any on that column."""

    def name(text: str) -> str | None:
        arguments = split_outside_brackets(text[2:-1], ",") if text.startswith("f(") else []
        found = (re.fullmatch(r"\s*name\s*=\s*['\"](.*)['\"]\s*", argument) for _, argument in arguments)
        return next((match[1] for match in found if match), None)

    named = [term for term in terms if name(term[1]) == piece[2:-1].strip(" `")]
    on_column = [term for term in terms if _same(piece[:-1], term[1].partition(",")[0])]
    return named or [term for term in on_column if name(term[1]) is None] or on_column


def _fixed_terms(terms: list[tuple[str, str]], columns: Collection) -> list[str]:
    fixed = joined_terms([term for term in terms if not _stands_alone(term[1])])
    return Factors(with_backticks(fixed, columns)).each_term()
