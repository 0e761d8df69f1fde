"""`me(x, se=)` as the `f(...)` that the rest of the package reads, and that a saved fit holds."""

from inlavb._errors import InlavbError, suggestion
from inlavb._formula.parse import TermText, arguments_of

# The column of the fitted frames that tells a row's own true covariate from that of a new row with the same values.
FITTED_ROW = "(fitted row)="
_OPTIONS = ("se", "name")


def is_measured(term: TermText) -> bool:
    return "measured" in term.options and "se" in term.options and "model" not in term.options


def measured_as_term(call: str) -> str:
    positional, given = arguments_of(call)
    for option in given:
        if option not in _OPTIONS:
            raise InlavbError(f"{call} has no option {option!r}. {suggestion(option, _OPTIONS)}")
    if len(positional) == 2 and "se" not in given:  # As in brms.
        given["se"] = positional.pop()
    if len(positional) != 1 or given.get("se", "None") == "None":
        raise InlavbError(f"{call} takes one covariate and its standard error, as in me(dose, se=error) or se=0.5.")
    return f"f({positional[0]}, measured=True, {', '.join(f'{option}={value}' for option, value in given.items())})"
