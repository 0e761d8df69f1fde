"""The names in a formula's text, and stand-ins for those that Python would refuse or respell."""

import keyword
import re
import unicodedata
from collections.abc import Iterable

QUOTED = r"`[^`]*`|\"(?:[^\"\\]|\\.)*\"|'(?:[^'\\]|\\.)*'"
_STAND_IN = r"_named_((?:[0-9a-f]{2})*)_"
# \w alone would cut a name at a degree sign or a combining accent.
_LETTER = r"(?:\w|[^\x00-\x7f\s])"
# These mean something in an expression, so they stand for a column only in backticks.
_OPERATORS = frozenset(("and", "or", "not", "in", "is", "if", "else", "for", "lambda", "True", "False", "None"))
_IN_QUOTES = re.compile(QUOTED)
_QUOTED_NAME = re.compile(r"`([^`]*)`|\bQ\(\s*([\"'])(.*?)\2")
_BARE_NAME = re.compile(r"(?<![\w.])([^\W\d]\w*)\b(?!\s*(?:\(|=(?!=)))")
_CALL = re.compile(r"(?<![\w.])([^\W\d]\w*)\s*\(")
_PLAIN = re.compile(rf"(?!{_STAND_IN}$)\w+")


def masked(text: str) -> str:
    """The text with everything in quotes or backticks blanked out, at the same length."""
    return _IN_QUOTES.sub(lambda match: "_" * len(match[0]), text)


def names_in(text: str) -> list[str]:
    """The names that an expression or formula reads as values: not those it calls, nor keywords or attributes."""
    quoted = [one or other for one, _, other in _QUOTED_NAME.findall(text)]
    bare = _BARE_NAME.findall(_IN_QUOTES.sub(" ", text))
    return list(dict.fromkeys(quoted + bare))


def calls_in(text: str) -> list[str]:
    """The names of the functions that it calls, without methods."""
    return _CALL.findall(_IN_QUOTES.sub(" ", text))


def plain_name(expression: str) -> str:
    return expression.replace("`", "").strip()


def is_plain(name: str) -> bool:
    """Whether a name needs no backticks. Python reads the micro sign as a Greek mu, and so would miss `dose_µg`."""
    return (
        name.isidentifier()
        and not keyword.iskeyword(name)
        and unicodedata.is_normalized("NFKC", name)
        and _PLAIN.fullmatch(name) is not None
    )


def with_backticks(text: str, columns: Iterable[object]) -> str:
    """With backticks around the columns that need them and are written as one word, such as ph.ecog or NO₂."""
    awkward = {name for name in columns if isinstance(name, str) and not is_plain(name)} - _OPERATORS
    if not awkward:
        return text

    def quote(match: re.Match) -> str:
        word = match[0]
        if word in awkward:
            return f"`{word}`"
        owner, _, attribute = word.partition(".")
        return f"`{owner}`.{attribute}" if attribute and owner in awkward else word

    return re.sub(rf"{QUOTED}|(?<![\w.])(?!\d){_LETTER}(?:{_LETTER}|\.)*", quote, text)


def stand_in(name: str) -> str:
    """A plain name that spells this one out. formulaic's own would be the same for `a-b` and `a b`."""
    return f"_named_{name.encode(errors='surrogatepass').hex()}_"


def has_stand_in(code: str) -> bool:
    return re.search(_STAND_IN, code) is not None


def as_python(text: str) -> str:
    """Without backticks: a name that needs them gives way to its stand-in."""

    def unquote(match: re.Match) -> str:
        if match[0][0] != "`":
            return match[0]
        name = match[0][1:-1]
        before = " " * bool(re.match(r"\w", text[match.start() - 1 : match.start()]))  # As in not`x`.
        after = " " * bool(re.match(r"[\w`]", text[match.end() : match.end() + 1]))
        return f"{before}{name if is_plain(name) else stand_in(name)}{after}"

    return _IN_QUOTES.sub(unquote, text).strip()


def as_typed(text: str) -> str:
    """With each stand-in's name again, in backticks."""
    return re.sub(rf"(?<!\w){_STAND_IN}(?!\w)", _restored, text)


def _restored(match: re.Match) -> str:
    try:
        return f"`{bytes.fromhex(match[1]).decode(errors='surrogatepass')}`"
    except UnicodeDecodeError:
        return match[0]
