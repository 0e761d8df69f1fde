"""Splitting a formula into its response, its latent terms and offsets, and the fixed part that formulaic reads."""

import ast
import re
from collections.abc import Iterable
from dataclasses import dataclass, field

from inlavb._errors import InlavbError

_MOST_CHARACTERS = 200_000
_QUOTED = r"`[^`]*`|\"(?:[^\"\\]|\\.)*\"|'(?:[^'\\]|\\.)*'"
_PAIRS = {"(": ")", "[": "]", "{": "}"}


@dataclass(frozen=True)
class TermText:
    """One `f(...)` or `(... | group)`, with its columns and options still as Python expressions.

    effects: for `(1 + t | g)`, the correlated effects, as a formula's right side.
    tag: for `(1 + t | p | g)`, the tag that joins them across formulas.
    """

    text: str
    columns: tuple[str, ...]
    options: dict[str, str] = field(default_factory=dict)
    effects: str | None = None
    tag: str | None = None


@dataclass(frozen=True)
class ShareText:
    """One `shared(term, ...)`, or one `current(response, ...)`. Its arguments are names, with or without quotes."""

    text: str
    current: bool
    source: str
    time: str | None = None
    effect: str | None = None
    name: str | None = None


@dataclass(frozen=True)
class Formula:
    text: str
    response: str
    fixed: str
    terms: tuple[TermText, ...]
    offsets: tuple[str, ...]
    shares: tuple[ShareText, ...] = ()

    @property
    def code(self) -> str:
        return _one_line(self.text)


def _one_line(text: str) -> str:
    """Without comments or line breaks."""
    return re.sub(r"[\r\n\t]", " ", re.sub(rf"({_QUOTED})|#[^\r\n]*", r"\1", text))


def parse(text: object, columns: Iterable[object] = ()) -> Formula:
    """`columns` are the data's, so that names with dots need no backticks."""
    if not isinstance(text, str):
        raise InlavbError(f"The formula must be text such as 'y ~ x', but is a {type(text).__name__}.")
    if len(text) > _MOST_CHARACTERS:
        raise InlavbError(f"The formula has {len(text):,} characters, and the limit is {_MOST_CHARACTERS:,}.")
    sides = split_outside_brackets(_quote_dotted(_one_line(text), columns), "~")
    if len(sides) != 2 or not all(side.strip() for _, side in sides):
        raise InlavbError(f"The formula {text!r} must have one ~, with a response before it and terms after it.")
    fixed, terms, offsets, shares = [], [], [], []
    pieces = split_outside_brackets(sides[1][1], "+-")
    for position, (sign, piece) in enumerate(pieces):
        if sign == "+" and not piece.strip() and position + 1 < len(pieces) and pieces[position + 1][0] == "-":
            continue  # As in x + -1.
        piece, call = piece.strip(), re.match(r"\s*(f|offset|shared|current|)\s*\(", piece)
        whole = call is not None and _closes_at_end(piece)
        special = call is not None and whole and bool(call[1] or len(split_outside_brackets(piece[1:-1], "|")) > 1)
        if not piece and position:
            raise InlavbError(f"The formula {text!r} has a {sign} with no term after it. Remove it.")
        if special and sign == "-":
            raise InlavbError(f"The formula subtracts {piece}. Leave it out instead, or negate what is inside it.")
        if piece == ".":
            raise InlavbError("A formula cannot use . for all the columns. Name them, or use ' + '.join(columns).")
        if not special:
            _refuse_nested(piece)
            fixed.append(f"{sign} {piece}")
        elif piece.startswith("offset"):
            offsets.append(piece[piece.index("(") + 1 : -1])
        elif piece.startswith(("shared", "current")):
            shares.append(_share(piece))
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


def masked(text: str) -> str:
    """The text with everything in quotes or backticks blanked out, at the same length."""
    return re.sub(_QUOTED, lambda match: "_" * len(match[0]), text)


def names_in(text: str) -> list[str]:
    """The names that an expression or formula reads as values: not those it calls, nor keywords or attributes."""
    quoted = [one or other for one, other in re.findall(r"`([^`]*)`|\bQ\(\s*[\"']([^\"']*)[\"']", text)]
    bare = re.findall(r"(?<![\w.])([^\W\d]\w*)\b(?!\s*(?:\(|=(?!=)))", re.sub(_QUOTED, " ", text))
    return list(dict.fromkeys(quoted + bare))


def fills_gaps(expression: str) -> bool:
    """Whether an expression deals with missing values itself."""
    calls = "fillna|ffill|bfill|isna|notna|isnull|notnull|isnan|isfinite|nan_to_num|combine_first|fmin|fmax"
    return re.search(rf"\b({calls})\s*\(", masked(expression)) is not None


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


def aliased(expression: str, aliases: dict[str, str]) -> str:
    """With other names for some of those in backticks."""
    return re.sub(_QUOTED, lambda m: aliases.get(m[0][1:-1], m[0]) if m[0][0] == "`" else m[0], expression)


def _quote_dotted(text: str, columns: Iterable[object]) -> str:
    dotted = {name for name in columns if isinstance(name, str) and "." in name}
    pattern = rf"{_QUOTED}|(?<![\w.])[^\W\d][\w.]*"
    return re.sub(pattern, lambda match: f"`{match[0]}`" if match[0] in dotted else match[0], text)


def _depths(text: str) -> list[int]:
    """How many brackets are open after each character."""
    plain, waiting, depths = masked(text), [], []
    if stray := re.search("[`'\"]", plain):
        raise InlavbError(f"The formula has an unclosed {stray[0]} at {text[stray.start() :][:40]!r}. Close it.")
    for position, character in enumerate(plain):
        if character in _PAIRS:
            waiting.append(_PAIRS[character])
        elif character in _PAIRS.values() and (not waiting or waiting.pop() != character):
            raise InlavbError(f"The formula has an unmatched {character} at the end of {text[: position + 1][-60:]!r}.")
        depths.append(len(waiting))
    if waiting:
        raise InlavbError(f"The formula lacks a closing {waiting[-1]} in {text[-80:]!r}. Add it.")
    return depths


def split_outside_brackets(text: str, marks: str) -> list[tuple[str, str]]:
    """The pieces between marks outside all brackets, each with the mark before it."""
    cuts = [
        place for place, (mark, depth) in enumerate(zip(masked(text), _depths(text))) if mark in marks and not depth
    ]
    return [
        (text[start] if start >= 0 else "", text[start + 1 : end]) for start, end in zip([-1, *cuts], [*cuts, None])
    ]


def _closes_at_end(piece: str) -> bool:
    return 0 not in _depths(piece)[piece.index("(") : -1]


def _refuse_nested(piece: str) -> None:
    plain = masked(piece)
    if re.search(r"(?<![\w.])(f|offset)\s*\(", plain):
        raise InlavbError(
            f"In {piece!r}, f(...) and offset(...) must be terms of their own, joined by +. For an effect that "
            "varies with a covariate use f(..., by=x), and for one in each group use group= or replicate=."
        )
    if re.search(r"(?<![\w.])(shared|current)\s*\(", plain):
        raise InlavbError(f"In {piece!r}, shared(...) and current(...) must be terms of their own, joined by +.")
    if len(split_outside_brackets(piece, "|")) > 1:
        raise InlavbError(f"In {piece!r}, a random effect needs brackets of its own, as in (1 | group).")


def _latent(piece: str) -> TermText:
    columns, options = arguments_of(piece)
    if not columns:
        raise InlavbError(f"{piece} names no column. Put one first, as in f(time, model='rw2').")
    return TermText(piece, tuple(map(as_column, columns)), options)


def _share(piece: str) -> ShareText:
    current = piece.startswith("current")
    usage = 'current(marker, time=t, name="...")' if current else 'shared("formula:term", effect=, time=, name=)'
    call = _latent(piece) if piece[piece.index("(") + 1 : -1].split("=")[0].strip() else TermText(piece, ())
    options = {option: plain_name(as_column(value)) for option, value in call.options.items()}
    if len(call.columns) != 1 or not set(options) <= ({"time", "name"} if current else {"time", "name", "effect"}):
        raise InlavbError(f"{piece} has the wrong arguments. Write {usage}, leaving out any option.")
    if "time" in options and "effect" in options:
        raise InlavbError(f"In {piece}, one effect does not change with time. Drop time= or effect=.")
    return ShareText(piece, current, plain_name(call.columns[0]), **options)


def as_column(expression: str) -> str:
    """Where a column is expected, text in quotes is its name."""
    if re.fullmatch(_QUOTED, expression) and expression[0] != "`":
        try:
            return f"`{ast.literal_eval(expression)}`"
        except (SyntaxError, ValueError):
            return expression
    return expression


def plain_name(expression: str) -> str:
    return expression.replace("`", "").strip()


def _bars(piece: str) -> list[TermText]:
    parts = [part.strip() for _, part in split_outside_brackets(piece[1:-1], "|")]
    if len(parts) > 3 or not parts[0] or not parts[-1]:
        raise InlavbError(f"{piece} is no random effect. Write (1 | group), (1 + t | group) or (1 + t | tag | group).")
    if len(parts) == 3 and not parts[1]:
        raise InlavbError(f"For the independent effects of {piece}, write (1 | g) + (0 + t | g).")
    if len(split_outside_brackets(parts[-1], "+-*")) > 1:
        raise InlavbError(
            f"{piece} would do arithmetic on its groups. Write (1 | a) + (1 | b), (1 | a:b) or (1 | a/b)."
        )
    levels = [part.strip() for _, part in split_outside_brackets(parts[-1], "/")]
    terms = []
    for depth in range(1, len(levels) + 1):
        factors = [part.strip() for _, part in split_outside_brackets(":".join(levels[:depth]), ":")]
        if not all(factors):
            raise InlavbError(f"{piece} has a : or / with no column beside it. Write (1 | a:b) or (1 | a/b).")
        column = factors[0] if len(factors) == 1 else f"_interaction({', '.join(factors)})"
        options = {"name": repr(":".join(map(plain_name, factors)))} if len(factors) > 1 else {}
        if parts[0] == "1" and len(parts) == 2:
            terms.append(TermText(piece, (column,), options | {"model": "'iid'"}))
        else:
            terms.append(TermText(piece, (column,), options, parts[0], parts[1] if len(parts) == 3 else None))
    return terms
