"""Conditions that Python reads otherwise than R does."""

import re

from inlavb._formula.names import masked

BRACKET_EACH = "Put each comparison in brackets, as in (a > 1) & (b == 2), with & for and, and | for or."
_INNERMOST = re.compile(r"[(\[{][^()\[\]{}]*[)\]}]")


def unbracketed_condition(code: str) -> str | None:
    """The first part like `a > 1 & b`, which Python reads as `a > (1 & b)`.

    This needs the text as it was typed. A parsed tree would not tell it from `(flags & 4) > 0`, which is meant.
    """
    if "&" not in code and "|" not in code:
        return None
    text = f"({masked(code)})"
    while bracket := _INNERMOST.search(text):
        for part in re.finditer(r"[^,]+", bracket[0][1:-1]):
            if re.search(r"[&|]", part[0]) and re.search(r"[<>]|[=!]=", part[0]):
                return code[bracket.start() + part.start() : bracket.start() + part.end()].strip()
        text = text[: bracket.start()] + "_" * len(bracket[0]) + text[bracket.end() :]
    return None


def remedy_for_logic(code: str, error: Exception) -> str | None:
    """What to write, if it was a condition that made an expression fail."""
    if unbracketed_condition(code):
        return f"Python applies & and | before it compares. {BRACKET_EACH}"
    if "ufunc 'invert'" in str(error):
        return "~ gives the opposite only of True and False. For a column b of 0 and 1, write (b == 0)."
    if "truth value of" in str(error):
        return (
            f"Python's and, or, not, if, max, min and a < x < b take single values, not columns. {BRACKET_EACH} "
            "Choose between values with np.where, np.maximum or np.minimum."
        )
    return None
