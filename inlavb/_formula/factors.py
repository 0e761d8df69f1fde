"""The terms and factors of the fixed part of a formula, as formulaic parses them."""

import re

import formulaic
from formulaic.parser.types import Factor, Term

from inlavb._errors import InlavbError
from inlavb._formula.names import QUOTED, as_python, as_typed, masked


class Factors:
    """A factor's label is how the coefficients' names spell it.

    terms: for formulaic, which finds each factor's values under its label and so evaluates nothing itself.
    bare: the factors that are a name alone.
    computed: the others' expressions, by label.
    """

    def __init__(self, text: str) -> None:
        self.text = text
        self.bare: list[str] = []
        self.computed: dict[str, str] = {}
        try:
            parsed = formulaic.Formula(as_python(text))
            self.terms = [Term(map(self._labelled, term.factors)) for term in parsed]
        except Exception as error:
            raise InlavbError(f"The fixed effects {text!r} could not be read: {_cause(text, error)}") from None
        self.bare = list(dict.fromkeys(self.bare))

    def _labelled(self, factor: Factor) -> Factor:
        if factor.eval_method is Factor.EvalMethod.LITERAL:
            return factor
        typed = as_typed(factor.expr)
        if factor.eval_method is Factor.EvalMethod.LOOKUP:
            label = typed.strip("`")
            self.bare.append(label)
        else:
            label = re.sub(QUOTED, _without_needless_backticks, typed)
            self.computed[label] = typed
        return Factor(label, eval_method="lookup")

    def expression(self, label: str) -> str:
        return self.computed.get(label, f"`{label}`" if label in self.bare else label)

    @property
    def expressions(self) -> list[str]:
        return [self.expression(label) for label in (*self.bare, *self.computed)]

    def each_term(self) -> list[str]:
        """The text of each term, which is "1" for the intercept."""
        return [":".join(self._as_factor(factor.expr) for factor in term.factors) for term in self.terms]

    def _as_factor(self, label: str) -> str:
        expression = self.expression(label)
        is_call = re.fullmatch(r"[\w.]+\(.*\)", expression) and ") " not in expression
        return f"{{{expression}}}" if label in self.computed and not is_call else expression


def _without_needless_backticks(match: re.Match) -> str:
    return match[0][1:-1] if match[0][0] == "`" and match[0][1:-1].isidentifier() else match[0]


def _cause(text: str, error: Exception) -> str:
    """formulaic ends a factor at its closing bracket, so it cannot read a method that follows."""
    plain = masked(text)
    for method in re.finditer(r"[)\]]\s*(\.[^\W\d]\w*)", plain):
        before = plain[: method.start(1)]
        if sum(map(before.count, "([{")) == sum(map(before.count, ")]}")):
            return f"{method[1]} after a bracket is Python. Put the whole term in I(...), as in I(log(x).fillna(0))."
    return reason(error)


def reason(error: Exception) -> str:
    """The first line of formulaic's message, without its colours."""
    return as_typed(re.sub(r"\x1b\[[\d;]*m", "", str(error)).split("\n")[0]) or type(error).__name__
