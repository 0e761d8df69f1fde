"""The package's error and warning, and the phrases that messages share."""

import difflib
import sys
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from inspect import currentframe
from pathlib import Path
from typing import Any

_PACKAGE = str(Path(__file__).parent)
_SILENT = ContextVar("silent", default=False)
_RELEASED_SYMBOLS = {
    "p(y | \N{GREEK SMALL LETTER THETA})": "p(y | theta)",
    "Jaakkola\N{EN DASH}Jordan": "Jaakkola-Jordan",
    "Mat\N{LATIN SMALL LETTER E WITH ACUTE}rn": "Matern",
    "\N{PLUS-MINUS SIGN}": "+/-",
}


class InlavbError(Exception):
    """Bad input, or a fit that failed. The message names the cause and the remedy.

    Examples
    --------
    >>> import inlavb
    >>> try:
    ...     inlavb.fit("y ~ agee", {"y": [1, 2, 4], "age": [30, 40, 60]})
    ... except inlavb.InlavbError as error:
    ...     print(error)
    The data has no column 'agee'. Did you mean 'age'? Choose from 'y', 'age'.
    """


class InlavbWarning(UserWarning):
    """A result that needs a second look. The message names the cause and the remedy.

    Examples
    --------
    To make each an error, in a script that must not go on past a doubtful fit:

    >>> import warnings
    >>> import inlavb
    >>> with warnings.catch_warnings(action="error", category=inlavb.InlavbWarning):
    ...     fit = inlavb.fit("CRIME ~ INC", inlavb.datasets.load("columbus"))
    """


def warn(message: str) -> None:
    """Warn at the user's own line, however deep the call."""
    if _SILENT.get():
        return
    frame, level = currentframe(), 1
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, InlavbWarning, stacklevel=level)


@contextmanager
def silenced() -> Iterator[None]:
    """Drop this thread's warnings. The `warnings` module's filters belong to the process, so we never touch them."""
    token = _SILENT.set(True)
    try:
        yield
    finally:
        _SILENT.reset(token)


def printable(text: str) -> str:
    """The text as standard output can take it: a character that its encoding lacks is spelt out or escaped.

    Our own words are ASCII. A user's names need not be, nor the sentences in a fit that release 0.1.0 saved.
    """
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
    try:
        text.encode(encoding)
    except UnicodeEncodeError:
        for released, plain in _RELEASED_SYMBOLS.items():
            text = text.replace(released, plain)
        return text.encode(encoding, "backslashreplace").decode(encoding)
    return text


def listing(items: Iterable[Any], most: int = 5) -> str:
    """`'a', 'b' and 7 more`: the first few items, as the user would type them."""
    items = items if hasattr(items, "__getitem__") and not isinstance(items, dict) else list(items)
    shown = ", ".join(_plain(item) for item, _ in zip(items, range(most)))
    rest = len(items) - most  # type: ignore[arg-type]
    return f"{shown} and {rest:,} more" if rest > 0 else shown


def _plain(item: Any) -> str:
    return repr(str(item)) if isinstance(item, str) else str(item)


def name_rows(labels: Any) -> str:
    """`row 3` or `rows 3, 8 and 2 more`, by index label."""
    return f"{'row' if len(labels) == 1 else 'rows'} {listing(labels)}"


def suggestion(word: object, choices: Iterable[Any], most: int = 30) -> str:
    """The nearest choice to a misspelt word, then the valid ones."""
    names = [str(choice) for choice in choices]
    folded = {name.casefold(): name for name in names}
    nearest = difflib.get_close_matches(str(word).casefold(), folded, n=1, cutoff=0.5)
    hint = f"Did you mean {folded[nearest[0]]!r}? " if nearest else ""
    return f"{hint}Choose from {listing(names, most)}." if names else "There are none to choose from."
