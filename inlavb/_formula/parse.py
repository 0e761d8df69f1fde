"""Splitting a formula into its response, its latent terms and offsets, and the fixed part that formulaic reads."""

import ast
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

from inlavb._errors import InlavbError
from inlavb._formula.factors import Factors
from inlavb._formula.names import QUOTED, masked, plain_name, with_backticks

_MOST_CHARACTERS = 200_000
ON_A_LINE = ("rw1", "rw2", "seasonal", "ar1", "ar", "ou")  # The models whose column is a number or a time.
# Terms that the first release lacked, so that a program may have a function of that name.
_LATER_CALLS = ("slope", "varying")
_PAIRS = {"(": ")", "[": "]", "{": "}"}
_BRACKET = re.compile(r"[()\[\]{}]")


@dataclass(frozen=True)
class TermText:
    """One `f(...)` or `(... | group)`, with its columns and options still as Python expressions.

    effects: for `(1 + t | g)`, the correlated effects, as a formula's right side.
    tag: for `(1 + t | p | g)`, the tag that joins them across formulas.
    uncorrelated: whether it is one of the terms that `(1 + t || g)` stands for.
    call: "f", or the name of another kind of term, such as "varying".
    """

    text: str
    columns: tuple[str, ...]
    options: dict[str, str] = field(default_factory=dict)
    effects: str | None = None
    tag: str | None = None
    uncorrelated: bool = False
    call: str = "f"


@dataclass(frozen=True)
class ShareText:
    """One `shared(term, ...)`, `current(response, ...)` or `slope(response, ...)`.

    Its arguments are names, with or without quotes. `current` is true for a slope too: both take a whole response.
    """

    text: str
    current: bool
    source: str
    time: str | None = None
    effect: str | None = None
    name: str | None = None
    slope: bool = False


@dataclass(frozen=True)
class Formula:
    text: str
    response: str
    fixed: str
    terms: tuple[TermText, ...]
    offsets: tuple[str, ...]
    shares: tuple[ShareText, ...] = ()

    @cached_property
    def code(self) -> str:
        return one_line(self.text)

    @cached_property
    def factors(self) -> Factors:
        return Factors(self.fixed)


def one_line(text: str) -> str:
    """Without comments or line breaks."""
    if "#" in text:
        text = re.sub(rf"({QUOTED})|#[^\r\n]*", r"\1", text)
    return re.sub(r"[\r\n\t]", " ", text)


def check_text(text: object) -> str:
    if not isinstance(text, str):
        raise InlavbError(f"The formula must be text such as 'y ~ x', but is a {type(text).__name__}.")
    if len(text) > _MOST_CHARACTERS:
        raise InlavbError(f"The formula has {len(text):,} characters, and the limit is {_MOST_CHARACTERS:,}.")
    return text


def parse(text: object, columns: Iterable[object] = (), scope: Mapping[str, Any] | None = None) -> Formula:
    """`columns` are the data's, so that names such as ph.ecog need no backticks.

    Each of `_LATER_CALLS` is a term only where the caller's `scope` is known, and has no function of that name.
    """
    later = [name for name in _LATER_CALLS if scope is not None and not callable(scope.get(name))]
    text = check_text(text)
    sides = split_outside_brackets(with_backticks(one_line(text), columns), "~")
    if len(sides) != 2 or not all(side.strip() for _, side in sides):
        raise InlavbError(f"The formula {text!r} must have one ~, with a response before it and terms after it.")
    fixed, terms, offsets, shares = [], [], [], []
    pieces = split_outside_brackets(sides[1][1], "+-")
    for position, (sign, piece) in enumerate(pieces):
        if sign == "+" and not piece.strip() and position + 1 < len(pieces) and pieces[position + 1][0] == "-":
            continue  # As in x + -1.
        piece, call = piece.strip(), re.match(rf"\s*(f|offset|shared|current|{'|'.join(later)}|)\s*\(", piece)
        whole = call is not None and closes_at_end(piece)
        special = call is not None and whole and bool(call[1] or len(split_outside_brackets(piece[1:-1], "|")) > 1)
        if not piece and position:
            raise InlavbError(f"The formula {text!r} has a {sign} with no term after it. Remove it.")
        if special and sign == "-":
            raise InlavbError(f"The formula subtracts {piece}. Leave it out instead, or negate what is inside it.")
        if piece == ".":
            raise InlavbError("A formula cannot use . for all the columns. Name them, or use ' + '.join(columns).")
        if not special:
            _refuse_nested(piece, later)
            fixed.append(f"{sign} {piece}")
        elif piece.startswith("offset"):
            offsets.append(piece[piece.index("(") + 1 : -1])
        elif piece.startswith(("shared", "current", "slope")):
            shares.append(_share(piece))
        elif piece.startswith("varying"):
            terms.append(_varying(piece))
        else:
            terms += [_latent(piece)] if piece.startswith("f") else _bars(piece)
    return Formula(
        text,
        sides[0][1].strip(),
        " ".join(fixed).strip().removeprefix("+").strip() or "1",
        tuple(terms),
        tuple(offsets),
        tuple(shares),
    )


def fills_gaps(expression: str) -> bool:
    """Whether an expression deals with missing values itself."""
    calls = "fillna|ffill|bfill|isna|notna|isnull|notnull|isnan|isfinite|nan_to_num|combine_first|fmin|fmax"
    return re.search(rf"\b({calls})\s*\(", masked(expression)) is not None


def is_survival(expression: str) -> bool:
    return expression.replace(" ", "").startswith("Surv(")


def arguments_of(call: str) -> tuple[list[str], dict[str, str]]:
    """A call's positional and keyword arguments, as text."""
    positional: list[str] = []
    keywords: dict[str, str] = {}
    for _, argument in split_outside_brackets(call[call.index("(") + 1 : -1], ","):
        keyword = re.match(r"\s*([^\W\d][\w.]*)\s*=(?!=)(.*)", argument)
        if keyword and keyword[1] in keywords:
            raise InlavbError(f"In {call}, {keyword[1]}= is given twice. Give it once.")
        if keyword:
            keywords[keyword[1]] = keyword[2].strip()
        elif argument.strip():
            positional.append(argument.strip())
    return positional, keywords


def depths_of(text: str) -> list[int]:
    """How many brackets are open after each character."""
    plain = masked(text)
    waiting: list[str] = []
    depths: list[int] = []
    if stray := re.search("[`'\"]", plain):
        raise InlavbError(f"The formula has an unclosed {stray[0]} at {text[stray.start() :][:40]!r}. Close it.")
    for bracket in _BRACKET.finditer(plain):
        position = bracket.start()
        character = bracket[0]
        depths += [len(waiting)] * (position - len(depths))
        if character in _PAIRS:
            waiting.append(_PAIRS[character])
        elif not waiting or waiting.pop() != character:
            raise InlavbError(f"The formula has an unmatched {character} at the end of {text[: position + 1][-60:]!r}.")
    if waiting:
        raise InlavbError(f"The formula lacks a closing {waiting[-1]} in {text[-80:]!r}. Add it.")
    return depths + [0] * (len(plain) - len(depths))


def split_outside_brackets(text: str, marks: str) -> list[tuple[str, str]]:
    """The pieces between marks outside all brackets, each with the mark before it."""
    depths = depths_of(text)
    if not any(map(text.__contains__, marks)):
        return [("", text)]
    cuts = [place for place, mark in enumerate(masked(text)) if mark in marks and not depths[place]]
    return [
        (text[start] if start >= 0 else "", text[start + 1 : end]) for start, end in zip([-1, *cuts], [*cuts, None])
    ]


def closes_at_end(piece: str) -> bool:
    return 0 not in depths_of(piece)[piece.index("(") : -1]


def _refuse_nested(piece: str, later: list[str]) -> None:
    plain = masked(piece)
    for name in later:
        if re.search(rf"(?<![\w.]){name}\s*\(", plain):
            raise InlavbError(f"In {piece!r}, {name}(...) must be a term of its own, joined by +.")
    if re.search(r"(?<![\w.])(f|offset)\s*\(", plain):
        raise InlavbError(
            f"In {piece!r}, f(...) and offset(...) must be terms of their own, joined by +. For an effect that "
            "varies with a covariate use f(..., by=x), and for one in each group use group= or replicate=."
        )
    if re.search(r"(?<![\w.])(shared|current)\s*\(", plain):
        raise InlavbError(f"In {piece!r}, shared(...) and current(...) must be terms of their own, joined by +.")
    if len(split_outside_brackets(piece, "|")) > 1:
        raise InlavbError(
            f"In {piece!r}, a random effect needs brackets of its own, as in (1 | group). A formula for extra zeros "
            "goes in the family, as in ZeroInflatedPoisson(probability='~ z')."
        )


def _latent(piece: str) -> TermText:
    columns, options = arguments_of(piece)
    if not columns:
        raise InlavbError(f"{piece} names no column. Put one first, as in f(time, model='rw2').")
    options |= {role: _combined(options[role], piece) for role in ("group", "replicate") if role in options}
    return TermText(piece, tuple(_combined(as_column(column), piece) for column in columns), options)


def _varying(piece: str) -> TermText:
    columns, options = arguments_of(piece)
    if len(columns) != 1:
        raise InlavbError(f"{piece} takes one covariate. Name the options, as in varying(x, cuts=[90], model='free').")
    column = as_column(columns[0])
    # Its covariate is read as a formula's term is, where + and the like would make several.
    return TermText(
        piece,
        (column if len(split_outside_brackets(column, "+-*/")) == 1 else f"I({column})",),
        options,
        call="varying",
    )


def _combined(expression: str, piece: str) -> str:
    """`a:b` has a label for each pair of labels."""
    factors = [part.strip() for _, part in split_outside_brackets(expression, ":")]
    if not all(factors):
        raise InlavbError(f"{piece} has a : or / with no column beside it. Write a:b, or (1 | a/b).")
    return expression if len(factors) == 1 or "lambda " in factors[0] else f"_interaction({', '.join(factors)})"


def column_name(expression: str) -> str:
    """How a term on that column or expression is named."""
    if factors := re.fullmatch(r"_interaction\((.*)\)", expression):
        return ":".join(plain_name(part) for _, part in split_outside_brackets(factors[1], ","))
    return plain_name(expression)


def _share(piece: str) -> ShareText:
    call = piece[: piece.index("(")].strip()
    current = call != "shared"
    usage = f'{call}(marker, time=t, name="...")' if current else 'shared("formula:term", effect=, time=, name=)'
    sources, given = arguments_of(piece)
    options = {option: plain_name(as_column(value)) for option, value in given.items()}
    if len(sources) != 1 or not set(options) <= ({"time", "name"} if current else {"time", "name", "effect"}):
        raise InlavbError(f"{piece} has the wrong arguments. Write {usage}, leaving out any option.")
    if "time" in options and "effect" in options:
        raise InlavbError(f"In {piece}, one effect does not change with time. Drop time= or effect=.")
    if call == "slope" and "time" not in options:
        raise InlavbError(f"{piece} does not say what the marker changes with. Name the visits' time with time=.")
    return ShareText(piece, current, plain_name(as_column(sources[0])), slope=call == "slope", **options)


def as_column(expression: str) -> str:
    """Where a column is expected, text in quotes is its name."""
    if re.fullmatch(QUOTED, expression) and expression[0] != "`":
        try:
            return f"`{ast.literal_eval(expression)}`"
        except (SyntaxError, ValueError):
            return expression
    return expression


def _bars(piece: str) -> list[TermText]:
    parts = [part.strip() for _, part in split_outside_brackets(piece[1:-1], "|")]
    if len(parts) > 3 or not parts[0] or not parts[-1]:
        raise InlavbError(f"{piece} is no random effect. Write (1 | group), (1 + t | group) or (1 + t | tag | group).")
    if len(split_outside_brackets(parts[-1], "+-*")) > 1:
        raise InlavbError(
            f"{piece} would do arithmetic on its groups. Write (1 | a) + (1 | b), (1 | a:b) or (1 | a/b)."
        )
    levels = [part.strip() for _, part in split_outside_brackets(parts[-1], "/")]
    terms = []
    for depth in range(1, len(levels) + 1):
        group = ":".join(levels[:depth])
        column = _combined(group, piece)
        if len(parts) == 3 and not parts[1]:
            terms += _uncorrelated(piece, parts[0], column)
            continue
        options = {} if column == group else {"name": repr(column_name(column))}
        if parts[0] == "1" and len(parts) == 2:
            terms.append(TermText(piece, (column,), options | {"model": "'iid'"}))
        else:
            terms.append(TermText(piece, (column,), options, parts[0], parts[1] if len(parts) == 3 else None))
    return terms


def _uncorrelated(piece: str, effects: str, column: str) -> list[TermText]:
    """As in lme4, (1 + t || g) is (1 | g) + (0 + t | g)."""
    each = Factors(effects).each_term()
    if not each:
        raise InlavbError(f"{piece} has no effect. Write (1 | group), or name a covariate before the bars.")
    return [
        TermText(piece, (column,), {"model": "'iid'"})
        if effect == "1"
        else TermText(piece, (column,), effects=f"0 + {effect}", uncorrelated=True)
        for effect in each
    ]
