"""Which stored expressions may run without `trusted=True`."""

import ast
import builtins
from collections.abc import Iterable, Mapping
from typing import Any

import formulaic
from formulaic.utils.code import sanitize_variable_names

from inlavb._errors import InlavbError
from inlavb._formula.parse import Formula, names_in

SAFE_MODULES = ("numpy", "math", "pandas", "scipy.special", "scipy")
# None of these reads a file, evaluates text, or calls a function that it is given by name.
_FUNCTIONS = """Surv C I Q Treatment Poly Sum Helmert Diff bs cc cr cs poly center scale standardize lag _interaction
    log log2 log10 exp exp2 exp10 sqrt abs round len float int str bool"""
_ATTRIBUTES = """log log2 log10 log1p exp exp2 expm1 sqrt cbrt square power abs absolute fabs sign floor ceil round rint
    sin cos tan arcsin arccos arctan arctan2 sinh cosh tanh arcsinh arctanh radians degrees deg2rad hypot mod
    minimum maximum clip where digitize nan_to_num isnan isfinite isin logical_and logical_or logical_not
    pi e inf nan special expit logit ndtr ndtri mean median std var min max sum nanmean nanstd
    isna notna isnull notnull fillna astype between values to_numpy cut qcut to_datetime Timestamp Timedelta
    dt year quarter month day dayofyear dayofweek weekday hour minute days total_seconds cat codes x y area
    treatment helmert diff poly SAS"""
SAFE_FUNCTIONS, SAFE_ATTRIBUTES = frozenset(_FUNCTIONS.split()), frozenset(_ATTRIBUTES.split())
_SAFE_NODES = (
    *(ast.Expression, ast.Constant, ast.Name, ast.Attribute, ast.Call, ast.keyword, ast.Load),
    *(ast.BinOp, ast.UnaryOp, ast.BoolOp, ast.Compare, ast.operator, ast.unaryop, ast.boolop, ast.cmpop),
    *(ast.List, ast.Tuple, ast.Dict, ast.Subscript, ast.Slice),
)


def untrusted(what: str) -> InlavbError:
    return InlavbError(
        f"The saved fit {what}, which goes beyond the columns, operators and functions that are known to be safe. "
        "Loading runs it as code. If you trust whoever made the file, pass trusted=True."
    )


def expressions_of(formula: Formula) -> list[str]:
    """All the Python that assembling a formula evaluates."""
    found = [formula.response, *formula.offsets]
    found += [text for term in formula.terms for text in (*term.columns, *term.options.values())]
    for text in filter(None, [formula.fixed, *(term.effects for term in formula.terms)]):
        factors = [factor for term in formulaic.Formula(text) for factor in term.factors]
        found += [f"`{one.expr}`" if one.eval_method.name == "LOOKUP" else one.expr for one in factors]
    return found


def check_formula(formula: Formula, columns: Iterable[Any], variables: Mapping[str, Any]) -> None:
    names = set(columns)
    for expression in expressions_of(formula):
        if not _is_safe(expression, names, variables):
            raise untrusted(f"evaluates {expression[:200]!r}")
    check_names([*names, *variables.values(), *(part for share in formula.shares for part in (share.time, share.name))])
    for name in variables:
        if not name.isidentifier():
            raise untrusted(f"has a variable named {name!r}")


def check_names(names: Iterable[Any]) -> None:
    """Names are put in backticks to be evaluated, so one that holds a backtick could pass for code."""
    for name in names:
        if isinstance(name, str) and "`" in name:
            raise untrusted(f"evaluates the name {name[:200]!r}")


def _is_safe(expression: str, columns: set[Any], variables: Mapping[str, Any]) -> bool:
    aliases: dict[str, str] = {}
    try:
        tree = ast.parse(sanitize_variable_names(expression.strip(), {}, aliases), mode="eval")
    except (SyntaxError, ValueError, RecursionError):
        return False
    # A called name that is no function of the scope's would fall through to Python's builtins.
    callees = SAFE_FUNCTIONS | {name for name, value in variables.items() if callable(value)}
    known = {name for name in names_in(expression) if name in columns or name in variables}
    known |= callees | {alias for alias, name in aliases.items() if name in known}
    return all(_is_safe_node(node, callees, known) for node in ast.walk(tree))


def _is_safe_node(node: ast.AST, callees: frozenset[str], known: set[str]) -> bool:
    if isinstance(node, ast.Name):
        return node.id in known or not (hasattr(builtins, node.id) or node.id.startswith("__"))
    if isinstance(node, ast.Attribute):
        return node.attr in SAFE_ATTRIBUTES
    if isinstance(node, ast.keyword):
        return node.arg is not None and not node.arg.startswith("_")
    if isinstance(node, ast.Call):
        named = isinstance(node.func, ast.Attribute) or getattr(node.func, "id", None) in callees
        # formulaic pastes a call's text between double quotes, and evaluates that too.
        return named and not set(ast.unparse(node)) & set('"\\')
    return isinstance(node, _SAFE_NODES)
