"""Labels that may not be the groups that the user means: one label spelt in two ways, or ids that lost digits.

Any column that labels groups needs `warn_of_near_labels` and `warn_of_rounded_ids`. Neither changes a label, since
only the user knows whether "Aa" and "aa" are one.
"""

import datetime
import re
import unicodedata
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from inlavb._errors import InlavbError, warn

# The key in a column's `attrs` for the type of float that it had before it was widened.
FLOAT_TYPE = "inlavb.float_type"

# R writes 100000 as 1e+05, and a column that once held a missing value comes back as 1001.0.
_WHOLE = re.compile(r"(-?[0-9]{1,30})(?:\.0*)?|([1-9])e\+([01][0-9])")
# What a spreadsheet makes of an id of 12 digits or more.
_SCIENTIFIC = re.compile(r"[1-9][.,][0-9]+[eE]\+(1[1-9]|[23][0-9])")
# Word processors swap these for the keyboard's own.
_TYPOGRAPHY = str.maketrans(r"‘’ʼ“”‐‒–—−", "'''\"\"-----")
# Joiners, fillers and variation selectors draw nothing, though Unicode does not class them as formatting.
_BLANK = re.compile("[\u034f\u115f\u1160\ufe00-\ufe0f]")
# Arithmetic spoils the last of a float's 16 digits, as in 0.1 + 0.2.
_SOUND_DIGITS = 15


def whole_number(word: str) -> int | None:
    """The integer that a word spells, if it spells one."""
    found = _WHOLE.fullmatch(word)
    if found is None:
        return None
    return int(found[1]) if found[1] else int(found[2]) * 10 ** int(found[3])


def folded_label(label: Any) -> str:
    """A text that is the same for labels that a reader would take for one."""
    text = label if isinstance(label, str) else _as_text(label)
    if not (text.isascii() and text.isprintable()):
        text = _visible(text)
    text = " ".join(text.casefold().split())
    number = whole_number(text)
    return text if number is None else str(number)


def _as_text(label: Any) -> str:
    if isinstance(label, float | np.floating):
        return str(int(label)) if label.is_integer() else f"{label:.{_SOUND_DIGITS}g}"
    if isinstance(label, bytes):
        return label.decode(errors="backslashreplace")
    if isinstance(label, datetime.datetime):
        return str(label).removesuffix(" 00:00:00")
    return str(label)


def _visible(text: str) -> str:
    text = _BLANK.sub("", unicodedata.normalize("NFKD", text))
    drawn = (letter for letter in text if letter.isspace() or unicodedata.category(letter) not in ("Cf", "Cc"))
    return "".join(drawn).translate(_TYPOGRAPHY)


def find_twin(new: Iterable[Any], known: Iterable[Any]) -> tuple[Any, Any] | None:
    """The first of the `new` labels that looks like a known one, and that one.

    An unknown label is suspect already, so here spaces count for nothing even inside it.
    """
    by_look = {folded_label(label).replace(" ", ""): label for label in known}
    for label in new:
        look = folded_label(label).replace(" ", "")
        if look in by_look:
            return label, by_look[look]
    return None


def spelt_apart(one: Any, other: Any) -> tuple[str, str]:
    """Two labels for a message, with escapes where they would otherwise print alike."""
    plain = [label.item() if isinstance(label, np.str_ | np.number) else label for label in (one, other)]
    same_look = unicodedata.normalize("NFKC", repr(plain[0])) == unicodedata.normalize("NFKC", repr(plain[1]))
    show = ascii if same_look else repr
    return show(plain[0]), show(plain[1])


def warn_of_near_labels(column: pd.Series, subject: str | None = None) -> None:
    """Warn if a column of text or mixed values spells one label in several ways. `subject` starts the message."""
    subject = subject or f"The column {column.name!r}"
    if column.dtype.kind != "O":
        return
    labels = _distinct(column, subject)
    if labels.dtype.kind == "O":
        remedy = "spell them alike: .astype(str).str.normalize('NFKC').str.strip().str.lower() mends most"
        _warn_of_twins(labels, subject, remedy)


def warn_of_rounded_ids(column: pd.Series, subject: str | None = None) -> bool:
    """Warn if rounding may have merged or split the groups that a column labels, and say whether it may have."""
    if column.dtype.kind not in "Of":
        return False
    subject = subject or f"The column {column.name!r}"
    labels = _distinct(column, subject)
    if labels.dtype.kind == "O":
        if any(isinstance(label, str) and _SCIENTIFIC.fullmatch(label) for label in labels.tolist()):
            warn(
                f"{subject} has labels in scientific notation, as a spreadsheet writes long ids. They have lost "
                "digits, so different ids may count as one. Export the ids again, as text."
            )
            return True
        floats = [label for label in labels.tolist() if isinstance(label, float)]
        if not floats:
            return False
        labels = pd.Index(floats, dtype=float)
    if labels.dtype.kind != "f":
        return False
    values = labels.to_numpy(dtype=float)
    precision = np.finfo(column.attrs.get(FLOAT_TYPE, getattr(labels.dtype, "numpy_dtype", labels.dtype)))
    exact_below = 2 ** (precision.nmant + 1)
    if (np.abs(values) >= exact_below).any():
        warn(
            f"{subject} has labels held as floats ({precision.dtype}), which lose digits from {exact_below:,} up, so "
            "different ids may count as one. A blank cell is enough for pandas to read ids as floats. "
            "Read them as text, with dtype=str for this column."
        )
        return True
    return _warn_of_twins(pd.Index(values[values != np.round(values)]), subject, "round them with .round(10)")


def _distinct(column: pd.Series, subject: str) -> pd.Index:
    if isinstance(column.dtype, pd.CategoricalDtype):
        return column.cat.remove_unused_categories().cat.categories
    if not isinstance(column.dtype, np.dtype) and column.dtype.name == "geometry":
        return pd.Index([], dtype=np.int64)
    try:
        return column.factorize()[1]
    except TypeError:
        raise InlavbError(f"{subject} holds lists or the like. Give one value a row.") from None


def _warn_of_twins(labels: pd.Index, subject: str, remedy: str) -> bool:
    folded = [folded_label(label) for label in labels.tolist()]
    if len(set(folded)) == len(folded):
        return False
    looks = pd.Index(folded, dtype=object)
    repeats = looks.duplicated()
    one, other = spelt_apart(*labels[looks == looks[repeats.argmax()]][:2])
    more = f", and {repeats.sum() - 1:,} more like them" if repeats.sum() > 1 else ""
    warn(
        f"{subject} has labels that differ only by type, rounding, unseen characters, case or spaces: {one} and "
        f"{other}{more}. They count as different. If they are the same, {remedy}."
    )
    return True
