"""`lags(x, order=, time=, by=)` as the `f(...)` that the rest of the package reads, and that a saved fit holds."""

from inlavb._errors import InlavbError, suggestion
from inlavb._formula.parse import TermText, arguments_of, as_column, split_outside_brackets

_OPTIONS = ("order", "time", "by", "model", "name")
_USAGE = "as in lags(smog, order=7, time=day, by=city)"


def is_lags(term: TermText) -> bool:
    return "lags" in term.options and "time" in term.options


def lags_as_term(call: str) -> str:
    """`by` becomes `within`, since that of `f` multiplies the effect."""
    columns, given = arguments_of(call)
    for option in given:
        if option not in _OPTIONS:
            raise InlavbError(f"{call} has no option {option!r}. {suggestion(option, _OPTIONS)}")
    if len(columns) != 1:
        raise InlavbError(f"{call} takes one covariate, and then options by name, {_USAGE}.")
    if "order" not in given:
        raise InlavbError(f"{call} needs order=, the longest lag in steps of time, {_USAGE}.")
    if given.get("time", "None") == "None":
        raise InlavbError(f"{call} needs time=, since lags never follow the order of the rows. Name it, {_USAGE}.")
    options = {"model": "'rw2'"} | given | {"lags": "True"}
    if (by := options.pop("by", "None")) != "None":
        options["within"] = _crossed(by)
    return f"f({columns[0]}, {', '.join(f'{option}={value}' for option, value in options.items())})"


def _crossed(by: str) -> str:
    """`a:b` and `[a, b]` have a series for each pair of labels."""
    listed = by.startswith("[") and by.endswith("]")
    parts = [as_column(part.strip()) for _, part in split_outside_brackets(by[1:-1] if listed else by, ",:")]
    if not all(parts):
        raise InlavbError(f"In lags(...), by={by} lacks a column. Write by=city, or by=[city, age].")
    return parts[0] if len(parts) == 1 else f"_interaction({', '.join(parts)})"
