"""From the options of `f(...)` to an effect: its model, then its constraints, groups and replicates."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse as sparse

from inlavb._errors import InlavbError, suggestion
from inlavb._types import Array
from inlavb.latent._base import USUAL, Choice, Effect, Rows, Setting, term_error
from inlavb.latent._custom import Custom
from inlavb.latent._exchangeable import Exchangeable
from inlavb.latent._kronecker import Copies
from inlavb.latent._matrices import real_matrix
from inlavb.latent._plane import Constrained
from inlavb.latent._registry import find_model
from inlavb.latent._unstructured import Unstructured
from inlavb.priors._defaults import Defaults

_COMMON = ("model", "name", "by", "replicate", "group", "group_model", "constrain", "constraints", "scale")
_GROUP_MODELS = ("exchangeable", "iid", "ar1", "rw1", "rw2", "unstructured")
_MOST_DENSE_NUMBERS = 200_000_000
# The key by which a saved fit's choice says whether a walk over groups sums to zero. The first release's always did.
CENTRED = "centred_groups"


def build_effect(
    model: type[Effect],
    name: str,
    observed: Rows,
    everything: Rows,
    defaults: Defaults,
    options: dict[str, Any],
    choice: Choice | None = USUAL,
) -> Effect:
    """`options` are those of `f(...)` other than model, name, by, group and replicate, which the caller has used."""
    own = model.__init__.__kwdefaults__ or {}
    _check_options(model, name, options, [*own, *_COMMON])
    if options.get("group_model") is not None and observed.group is None:
        raise term_error(name, "group_model= needs groups. Add group=<column>, or drop group_model=.")
    asked = options.get("constrain")
    constrain = model.intrinsic if asked is None else bool(asked)
    centred = not defaults.r_inla
    if choice and CENTRED in choice:
        centred = bool(choice[CENTRED])
        choice = {key: value for key, value in choice.items() if key != CENTRED}
    setting = Setting(name, observed, everything, defaults, constrain, options.get("scale"), choice)
    chosen = {option: options[option] for option in own if option in options}
    effect = Custom(setting, model.source) if issubclass(model, Custom) else model(setting, **chosen)
    if constrain and not model.constrains_itself:
        _constrain(effect, sparse.csr_array(np.ones((1, len(effect.tables[""].nodes)))), np.zeros(1))
    if observed.group is not None:
        effect = _grouped(effect, setting, options.get("group_model"), centred and (asked is None or constrain))
    if observed.replicate is not None:
        effect = Copies(setting, effect, find_model("iid", name)(_along(setting, "replicate")), "replicate")  # type: ignore[call-arg]
    if options.get("constraints") is not None:
        with effect.naming():
            matrix, target = _read_constraints(options["constraints"], len(effect.tables[""].nodes))
        if dropped := _constrain(effect, matrix, target):
            effect.notes.append(f"{name}: {dropped:,} of the rows of constraints= follow from the others.")
    return effect


def _check_options(model: type[Effect], name: str, options: dict[str, Any], known: list[str]) -> None:
    for option in options:
        if option not in known:
            raise term_error(name, f"there is no option {option!r}. {suggestion(option, known)}")
    for option in ("constrain", "scale"):
        if not isinstance(options.get(option), bool | np.bool_ | None):
            raise term_error(name, f"{option}= must be True or False, but is a {type(options[option]).__name__}.")
    if options.get("scale") and not getattr(model, "scalable", model.intrinsic):
        raise term_error(name, "scale=True sets the variance of an intrinsic model, and this is none. Drop it.")


def _along(setting: Setting, role: str) -> Setting:
    """The setting of a model on the column of groups or replicates."""
    observed, everything = (Rows([getattr(rows, role)]) for rows in (setting.observed, setting.everything))
    return replace(setting, observed=observed, everything=everything, constrain=False, scale=True, choice=USUAL)


def _grouped(effect: Effect, setting: Setting, kind: Any, constrain: bool) -> Effect:
    kind = "exchangeable" if kind is None else kind
    if not isinstance(kind, str) or kind not in _GROUP_MODELS:
        raise setting.error(f"there is no group_model {kind!r}. {suggestion(kind, _GROUP_MODELS)}")
    if kind == "unstructured":
        return Copies(setting, effect, Unstructured(_along(setting, "group"), effect), "group")
    model = Exchangeable if kind == "exchangeable" else find_model(kind, setting.name)
    groups = model(_along(setting, "group"))  # type: ignore[call-arg]
    structure = groups.structure
    if constrain and structure.null.shape[0]:
        structure.constraints = structure.null
        trend = " and have no linear trend" if kind == "rw2" else ""
        groups.notes.append(
            f"{setting.name}: each node's effects sum to zero{trend} over {groups.tables[''].labels.name!r}. "
            "What that removes belongs in a term without group=."
        )
    return Copies(setting, effect, groups, "group")


def _check_room(effect: Effect, constraints: int, nodes: int) -> None:
    if constraints * nodes > _MOST_DENSE_NUMBERS:
        raise effect.error(
            f"{constraints:,} constraints on {nodes:,} nodes are too many: the limit for their product "
            f"is {_MOST_DENSE_NUMBERS:,}. Use fewer of either."
        )


def _read_constraints(given: Any, count: int) -> tuple[sparse.csr_array, Array]:
    matrix, target = given if isinstance(given, tuple) and len(given) == 2 else (given, 0.0)
    if isinstance(matrix, pd.DataFrame | pd.Series):
        raise InlavbError("constraints= is matched to the nodes by order, not by label. Pass an array, in their order.")
    matrix, target = real_matrix(matrix, "constraints="), real_matrix(target, "the e of constraints=(A, e)").toarray()
    if matrix.shape[1] != count or not matrix.shape[0]:
        raise InlavbError(
            f"constraints= has the shape {matrix.shape}, but needs a row for each constraint and {count:,} columns, "
            "one for each node in the order of the term's table: labels fastest, then groups, then replicates."
        )
    if target.size not in (1, matrix.shape[0]):
        raise InlavbError(
            f"constraints=(A, e) has {matrix.shape[0]} rows in A and {target.size} in e. Make them match."
        )
    return matrix, np.broadcast_to(target.ravel(), matrix.shape[0])


def _constrain(effect: Effect, matrix: sparse.csr_array, target: Array) -> int:
    """Add constraints on the nodes of the main table. Returns how many of them were redundant."""
    base = effect.structure
    _check_room(effect, matrix.shape[0] + base.constraints.shape[0] + base.null.shape[0], base.size)
    on_nodes = matrix @ sparse.eye_array(base.size, format="csr")[effect.tables[""].nodes]
    with effect.naming():
        effect.structure = constrained = Constrained(base, on_nodes, target)
    return constrained.dropped
