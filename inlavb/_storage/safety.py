"""Which stored expressions may run without `trusted=True`.

The decision is made where each is evaluated, on the tree that formulaic is about to compile, so no trick of quoting can
show the check one expression and the evaluation another.
"""

import ast
import builtins
import keyword
from collections.abc import Mapping
from typing import Any

from formulaic.utils.code import sanitize_variable_names

from inlavb._errors import InlavbError
from inlavb._storage.rehearsal import Excess, rehearse

SAFE_MODULES = ("numpy", "math", "pandas", "scipy.special", "scipy")
# None of these reads a file, evaluates text, or calls a function that it is given by name. Nor may any function that
# `_formula` provides to formulas, since those are all allowed.
_BUILTINS = frozenset(("abs", "round", "len", "float", "int", "str", "bool"))
_ATTRIBUTES = """log log2 log10 log1p exp exp2 expm1 sqrt cbrt square power abs absolute fabs sign floor ceil round rint
    sin cos tan arcsin arccos arctan arctan2 sinh cosh tanh arcsinh arctanh radians degrees deg2rad hypot mod
    minimum maximum clip where digitize nan_to_num isnan isfinite isin logical_and logical_or logical_not
    pi e inf nan special expit logit ndtr ndtri mean median std var min max sum nanmean nanstd
    isna notna isnull notnull fillna astype between values to_numpy cut qcut to_datetime Timestamp Timedelta
    dt year quarter month day dayofyear dayofweek weekday hour minute days total_seconds cat codes x y area
    treatment helmert diff poly SAS"""
SAFE_ATTRIBUTES = frozenset(_ATTRIBUTES.split())
_SAFE_NODES = (
    *(ast.Expression, ast.Constant, ast.Load, ast.List, ast.Tuple, ast.Subscript, ast.Slice),
    *(ast.BinOp, ast.UnaryOp, ast.BoolOp, ast.Compare, ast.operator, ast.unaryop, ast.boolop, ast.cmpop),
)


def untrusted(what: str) -> InlavbError:
    return InlavbError(
        f"The saved fit {what}, which goes beyond what is known to be safe. "
        "If you trust whoever made the file, pass trusted=True."
    )


class Vetter:
    """What `Frame.vet` calls. It stays in the loaded fit's scope, so it also sees what predictions evaluate.

    refusal: the first one, which the callers in between may have wrapped or caught.
    loading: whether the rows are still the file's own, on which an expression is also rehearsed for its cost.
    """

    def __init__(self) -> None:
        self.refusal: InlavbError | None = None
        self.loading = True
        self._rehearsed: set[str] = set()

    def __call__(self, code: str, names: Mapping[str, Any]) -> None:
        names = dict(names)  # It gains an alias for each name in backticks, as in formulaic's own evaluation.
        tree = ast.parse(sanitize_variable_names(code, names, {}), mode="eval")
        if not all(_is_safe(node, names) for node in ast.walk(tree)):
            self._refuse(f"evaluates {code[:200]!r}")
        if self.loading and code not in self._rehearsed:
            try:
                rehearse(tree.body, names)
            except Excess as excess:
                self._refuse(f"evaluates {code[:200]!r}, with {excess}")
            self._rehearsed.add(code)

    def _refuse(self, what: str) -> None:
        self.refusal = self.refusal or untrusted(what)
        raise untrusted(what) from None


def _is_safe(node: ast.AST, names: Mapping[str, Any]) -> bool:
    if isinstance(node, ast.Name):
        # Python folds look-alike letters, so a name can spell a keyword when formulaic prints and parses it again.
        if keyword.iskeyword(node.id):
            return False
        falls_through = hasattr(builtins, node.id) or node.id.startswith("__")
        return node.id in names or node.id in _BUILTINS or not falls_through
    if isinstance(node, ast.Attribute):
        return node.attr in SAFE_ATTRIBUTES
    if isinstance(node, ast.keyword):
        return node.arg is not None and not node.arg.startswith("_")
    if isinstance(node, ast.Dict):
        return None not in node.keys
    if isinstance(node, ast.Call):
        return _is_safe_call(node, names)
    return isinstance(node, _SAFE_NODES)


def _is_safe_call(call: ast.Call, names: Mapping[str, Any]) -> bool:
    if not isinstance(call.func, ast.Name | ast.Attribute):
        return False
    # formulaic pastes the text of a call that has state between double quotes, and evaluates that too.
    name = call.func.id if isinstance(call.func, ast.Name) else call.func.attr
    has_state = hasattr(names.get(name), "__is_stateful_transform__")
    return not (has_state and '"' in ast.unparse(call))
