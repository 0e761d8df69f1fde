"""R's spellings that have no place in a formula here, answered with ours."""

import re
from collections.abc import Container, Mapping
from typing import Any

from inlavb._errors import InlavbError
from inlavb._formula.names import masked, names_in
from inlavb._formula.parse import Formula

_SMOOTH = 'f(x, model="rw2"), or bs(x, df=4)'
_VALUES = {"NULL": "None", "NA": "np.nan", "Inf": "np.inf"}
_CALLS = {
    "as.numeric": "x.astype(float), or (end - start).dt.days for a time between dates",
    "as.integer": "x.astype(int)",
    "as.character": "x.astype(str)",
    "as.Date": "pd.to_datetime(x)",
    "difftime": "end - start, or (end - start).dt.days for a number",
    "is.na": "x.isna()",
    "cut": "pd.cut(x, [0, 10, 20])",
    "ordered": "C(x, Poly) for polynomial contrasts, or C(x)",
    "pmax": "np.maximum(a, b)",
    "pmin": "np.minimum(a, b)",
    "mean": "center(x) for x less its mean",
    "sd": "scale(x) for x in standard deviations from its mean",
    **{name: f"np.{name}(...)" for name in ("log1p", "expm1", "sin", "cos", "floor", "quantile")},
    "relevel": 'C(x, Treatment("reference"))',
    "c": "a list, such as [1, 2]",
    "ifelse": "np.where(condition, a, b)",
    "interaction": "a:b",
    "s": _SMOOTH,
    "pspline": _SMOOTH,
    "strata": "it as a term of its own, and x:C(g) for a slope in each stratum",
    "frailty": "(1 | group)",
    "tt": "varying(x) for a coefficient that changes over time",
    "inla.surv": "Surv(time, event), with entry= for truncation=",
    "inla.group": 'f(x, model="rw2", bins=25)',
    "inla.read.graph": 'graph="path"',
}
_OPERATORS = {
    "%in%": "x.isin([1, 2]) inside I(...), or a / b for b within a",
    "%%": "%",
    "%/%": "//",
    "&&": "(a > 1) & (b == 2)",
    "!": "x == 0",
}
_OPTIONS = {
    "scale.model": "scale=True, which is the default",
    "constr": "constrain=True or constrain=False",
    "extraconstr": "constraints=(A, e)",
    "hyper": 'priors={"<term>.sd": inlavb.priors.PCSd(1, 0.01)} as an argument of fit',
    "control.group": 'group_model="ar1"',
    "season.length": "period=",
    "Cmatrix": 'precision=, with model="generic"',
    "copy": 'shared("formula:term"), in a model with several formulas',
    "adjust.for.con.comp": "nothing: each connected component is always scaled and centred",
}
_OPTIONS |= dict.fromkeys(("prior", "param", "initial", "fixed"), _OPTIONS["hyper"])
_MODELS = {
    "linear": "the covariate alone, with its prior in priors=",
    "generic0": 'model="generic", precision=',
    "slm": 'model="sar"',
    "spde": 'f(x, y, model="matern")',
    **dict.fromkeys(("iid2d", "iid3d", "iidkd"), "(1 + t | group)"),
}


def refuse_r_habits(formula: Formula, columns: Container[Any], scope: Mapping[str, Any]) -> None:
    """A name that the data or the caller defines is no habit."""
    for term in formula.terms:
        for option in filter(_OPTIONS.__contains__, term.options):
            raise InlavbError(f"In {term.text}, {option}= is R-INLA's. Write {_OPTIONS[option]}.")
        model = term.options.get("model", "")
        if (name := model.strip("\"'")) in _MODELS and model not in scope:
            raise InlavbError(f"In {term.text}, the model {name!r} is R-INLA's. Write {_MODELS[name]}.")
    text = masked(formula.code)
    if found := re.search(rf"({'|'.join(_OPERATORS)})(?!=)", text):
        raise InlavbError(f"{found[0]} is R's. Write {_OPERATORS[found[0]]}.")
    if re.search(r"(?<![\w.])log\([^(),]*,\s*(base\s*=|\d)", text) and not callable(scope.get("log")):
        raise InlavbError("log(x, base) is R's. Write log10(x), log2(x), or I(log(x) / log(base)).")
    if re.search(r"^\s*Surv\s*\(.*,\s*(type|time2)\s*=(?!=)", masked(formula.response)):
        raise InlavbError(
            "In Surv(...), type= and time2= are R's. Write Surv(time, event), Surv(start, stop, event), or "
            "Surv(lower, upper=upper) for an event between two times."
        )
    for name in re.findall(r"(?<![\w.])([^\W\d][\w.]*)\s*\(", text):
        if name == "cluster" and not callable(scope.get(name)):
            found = re.search(r"cluster\s*\(([^()]*)\)", formula.code)
            group = found[1].strip() if found else "id"
            raise InlavbError(
                f"cluster({group}) asks for robust standard errors, which a Bayesian fit does not have. Allow for the "
                f"clusters with a frailty, or random effect: write (1 | {group}). The other effects are then "
                "conditional on the cluster, not averaged over the population."
            )
        if name in _CALLS and not callable(scope.get(name)):
            raise InlavbError(f"{name}(...) is R's. Write {_CALLS[name]}.")
    for name in names_in(formula.code):
        if name in _VALUES and name not in columns and name not in scope:
            raise InlavbError(f"{name} is R's. Write {_VALUES[name]}.")
    if found := re.search(r"\w+\$(\w+)", text):
        raise InlavbError(f"{found[0]} is R's. Write {found[1]} alone, as a column of the data.")
    _refuse_powers(formula)


def _refuse_powers(formula: Formula) -> None:
    """Outside a call, x^2 is x crossed with itself, which is x. Inside one, it is Python's exclusive or."""
    for effects in (formula.fixed, *(term.effects or "" for term in formula.terms)):
        text, in_python = masked(effects), [False]
        for token in re.finditer(r"\w\s*\(|[({\[]|[)}\]]|\^|\*\*", text):
            if token[0] in ("^", "**"):
                if token[0] == "^" if in_python[-1] else not _crosses(text[: token.start()]):
                    raise InlavbError(f"In {effects!r}, {token[0]} does not give a power. Write I(x**2) or poly(x, 2).")
            elif token[0] in ")}]":
                in_python.pop()
            else:
                in_python.append(in_python[-1] or token[0] != "(")
    columns = [text for term in formula.terms for text in (*term.columns, *term.options.values())]
    for expression in (formula.response, *formula.offsets, *columns):
        if "^" in masked(expression):
            raise InlavbError(f"In {expression!r}, ^ does not give a power. Write x**2.")


def _crosses(before: str) -> bool:
    """Whether the text ends in a bracket of several terms, as in (a + b)^2."""
    before, depth = before.rstrip(), 0
    for place in reversed(range(len(before))):
        depth += (before[place] == ")") - (before[place] == "(")
        if not depth:
            return bool(re.search(r"[+*/]", before[place:])) and not re.search(r"\w\s*$", before[:place])
    return False
