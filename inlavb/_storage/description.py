"""A model as the arguments that assemble it again, with all that was chosen automatically written in."""

import re
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from inlavb._assembly.assemble import Assembly, reassemble
from inlavb._assembly.bounding import with_vague_priors
from inlavb._assembly.identification import with_constraints
from inlavb._assembly.observations import Observations
from inlavb._assembly.predictor import Predictor
from inlavb._assembly.prior_book import SavedPriors
from inlavb._assembly.term_areas import graph_shapes, innermost, resolved_graph
from inlavb._assembly.terms import SAVED_CHOICE, Term
from inlavb._build import build_model
from inlavb._errors import InlavbError, silenced
from inlavb._files import no_files
from inlavb._formula.cleaning import as_declared
from inlavb._formula.frame import FIRST_STATE, VETTER
from inlavb._formula.names import masked, names_in
from inlavb._formula.parse import Formula, parse, split_outside_brackets
from inlavb._spatial.graphs.graph import Graph, attach_polygons
from inlavb._storage.checks import positions, reals, typed
from inlavb._storage.columns import with_geometry
from inlavb._storage.lag_panels import restore_periods
from inlavb._storage.rehearsal import expands_too_far
from inlavb._storage.safety import Vetter, untrusted
from inlavb._storage.shared_states import SharedStates
from inlavb._storage.values import Named, is_public
from inlavb.families._base import Family, hooks, with_formulas
from inlavb.families._registry import find_family
from inlavb.latent._basis import Basis, Functions
from inlavb.latent._compose import CENTRED
from inlavb.latent._kronecker import grouping_of

ROLES = ("trials", "exposure", "offset", "weights")
_MESH_OPTIONS = ("max_edge", "offset", "cutoff", "boundary")


def describe_model(assembly: Assembly, formula: Any, given_priors: Any) -> dict[str, Any]:
    # A model's own prior, such as that of an ordinal cut point, has no public form and is made again.
    priors = {key: prior for key, prior in assembly.priors.items() if is_public(prior) or key in (given_priors or ())}
    return {
        "form": "dict" if isinstance(formula, Mapping) else "text" if isinstance(formula, str) else "list",
        "formulas": [_describe_formula(name, predictor) for name, predictor in assembly.predictors.items()],
        "priors": priors,
        "own_priors": {key: repr(prior) for key, prior in assembly.priors.items() if key not in priors},
        "vague": [name for predictor in assembly.all_predictors for name in predictor.vague],
        "removed": assembly.removed,
        "notes": assembly.notes,
        "descriptions": {name: effect.description for name, effect in assembly.effects.items()},
    }


def _describe_formula(name: str, predictor: Predictor) -> dict[str, Any]:
    observations, frame = predictor.observations, predictor.observations.everything
    columns = {label: as_declared(column) for label, column in frame.columns.items()}
    parameters = [{"name": own, **_describe_text(one)} for own, one in predictor.parameters.items()]
    return {
        "name": name,
        **_describe_text(predictor),
        "family": predictor.settled_family(),
        "choice": predictor.choice(),
        "by_row": {role: observations.options.get(role) for role in ROLES},
        "index": observations.index,
        "kept": observations.kept,
        "data": with_geometry(pd.DataFrame(columns, pd.RangeIndex(len(frame))), frame.geometry),
        **({"parameters": parameters} if parameters else {}),
    }


def _describe_text(predictor: Predictor) -> dict[str, Any]:
    observations, formula = predictor.observations, predictor.observations.formula
    terms = [_describe_term(term, predictor) for term in predictor.terms]
    texts = [formula.response, formula.fixed, *formula.offsets]
    texts += [text for term in terms for text in (*term["columns"], *term["by_row"].values(), term["effects"] or "")]
    return {
        "text": formula.text,
        "response": formula.response,
        "fixed": formula.fixed,
        "offsets": list(formula.offsets),
        "shares": [share.text for share in formula.shares],
        "terms": terms,
        "variables": _variables(" + ".join(texts), observations),
    }


def _variables(text: str, observations: Observations) -> dict[str, Named]:
    """Those of the caller's that the expressions use. A function that only shares a column's name is not one."""
    called = re.findall(r"(?<![\w.])([^\W\d]\w*)\s*\(", masked(text))
    read = [name for name in names_in(text) if name not in observations.everything.columns]
    scope = observations.scope
    used = [name for name in called if callable(scope.get(name)) and name not in ("Surv", "Censored")]
    return {name: Named(name, scope[name]) for name in (*read, *used) if name in scope}


def _describe_term(term: Term, predictor: Predictor) -> dict[str, Any]:
    """Options are stored as their values, so that loading reads no file and repeats no choice."""
    text, effect, options = term.text, innermost(term), dict(term.options)
    grouping = grouping_of(term.effect) if "group" in term.by_row else None
    if "name" in text.options:
        options["name"] = predictor.observations.observed.value(text.options["name"], scope_first=True)
    if "model" in text.options:
        options["model"] = term.given_model
    functions = effect.functions if isinstance(effect, Basis) else None
    if (mesh := getattr(effect, "mesh", None)) is not None:
        options = {name: value for name, value in options.items() if name not in _MESH_OPTIONS} | {"mesh": mesh}
    if (graph := resolved_graph(term)) is not None and (functions or not isinstance(effect, Basis)):
        options["graph"] = Graph(graph)
        attach_polygons(options["graph"], graph_shapes(term))
        options.pop("labels", None)
        if options.get("error_graph") is not None:
            options["error_graph"] = effect.error_graph
    names = {option: source for option, source in text.options.items() if source.isidentifier()}
    return {
        "columns": list(text.columns),
        "effects": text.effects,
        "tag": text.tag,
        **({} if text.call == "f" else {"call": text.call}),
        "by_row": term.by_row,
        "options": {name: Named(names[name], one) if name in names else one for name, one in options.items()},
        "functions": functions and functions._asdict(),
        "choice": dict(effect.choice) | ({CENTRED: grouping.centred} if grouping else {}),
    }


def rebuild_model(model: dict[str, Any], defaults: str, trusted: bool, reading: SharedStates | None = None) -> Assembly:
    entries = model["formulas"]
    typed(model, {"notes": list})
    typed(model["descriptions"], dict.fromkeys(model["descriptions"], str))
    scope: dict[str, Any] = {}
    for entry in entries:
        typed(entry, {"name": str, "text": str, "index": pd.Index, "data": pd.DataFrame})
        for part in (entry, *entry.get("parameters", ())):
            typed(part, {"name": str, "text": str})
            scope |= part["variables"]
        restore_periods(entry)
    texts = [f"{entry['response']} {_right_side(entry, scope)}" for entry in entries]
    frames = [_data(entry) for entry in entries]
    own_families = [_family(entry, scope) for entry in entries]
    vetter = Vetter()
    scope.pop(VETTER, None)
    scope.pop(FIRST_STATE, None)
    if reading is not None:
        scope[FIRST_STATE] = reading
    if not trusted:
        scope[VETTER] = vetter
        for text, frame, family in zip(texts, frames, own_families):
            for one in (text, *(f"y {own}" for own in hooks(family).formulas.values())):
                _refuse_huge(parse(one, frame.columns, scope))

    def in_form(values: list[Any]) -> Any:
        if model["form"] == "dict":
            return {entry["name"]: value for entry, value in zip(entries, values)}
        return values[0] if model["form"] == "text" else values

    by_row = {role: in_form([_by_row(role, *pair) for pair in zip(entries, frames)]) for role in ROLES}
    families = in_form(own_families)
    priors = SavedPriors(model["priors"], model.get("own_priors", {}))  # The first release described none.
    with no_files(), silenced():  # The warnings were given when the model was fitted.
        try:
            assembly = build_model(in_form(texts), in_form(frames), families, by_row, priors, defaults, scope)
            assembly = _with_choices(assembly, entries)
        except InlavbError as error:
            raise vetter.refusal or InlavbError(f"The saved model could not be assembled again. {error}") from error
    if vetter.refusal:
        raise vetter.refusal
    vetter.loading = False
    assembly.notes = model["notes"]
    for entry, predictor in zip(entries, assembly.predictors.values()):
        predictor.observations.given_family = entry["family"]
        for part, owner in zip((entry, *entry.get("parameters", ())), predictor.with_parameters):
            owner.observations.formula = replace(owner.observations.formula, text=part["text"])
    for name, effect in assembly.effects.items():
        effect.description = model["descriptions"].get(name, effect.description)
    # The first release had neither of these.
    assembly = with_constraints(assembly, _removed(model.get("removed", {}), assembly))
    return with_vague_priors(assembly, model.get("vague", ()))


def _removed(stored: dict[str, Any], assembly: Assembly) -> dict[str, Any]:
    components = assembly.layout.components
    return {name: reals(rows, "removed", None, components[name].structure.size) for name, rows in stored.items()}


def _with_choices(assembly: Assembly, entries: list[dict[str, Any]]) -> Assembly:
    chosen = [
        (one, entry["choice"]) for one, entry in zip(assembly.predictors.values(), entries) if entry.get("choice")
    ]
    for predictor, choice in chosen:
        predictor.adopt(choice)
    return reassemble(assembly) if chosen else assembly


def _refuse_huge(formula: Formula) -> None:
    for effects in (formula.fixed, *(term.effects or "" for term in formula.terms)):
        if expands_too_far(effects):
            raise untrusted(f"multiplies {effects[:200]!r} out to a huge number of terms")


def _family(entry: dict[str, Any], scope: dict[str, Any]) -> Family:
    family = find_family(entry["family"])
    formulas = {part["name"]: _right_side(part, scope) for part in entry.get("parameters", ())}
    return with_formulas(family, formulas) if formulas else family


def _right_side(entry: dict[str, Any], scope: dict[str, Any]) -> str:
    """A formula from its ~ on, with a variable for each option, which is added to `scope`."""
    pieces = [entry["fixed"], *(f"offset({text})" for text in entry["offsets"]), *entry["shares"]]
    for term in entry["terms"]:
        options = term["options"] | ({"basis": _functions(**term["functions"])} if term["functions"] else {})
        arguments = [*term["columns"], *(f"{role}={text}" for role, text in term["by_row"].items())]
        if term["effects"] is not None:
            factors = re.fullmatch(r"_interaction\((.*)\)", term["columns"][0])
            group = (
                ":".join(part for _, part in split_outside_brackets(factors[1], ",")) if factors else term["columns"][0]
            )
            pieces.append(f"({' | '.join(filter(None, [term['effects'], term['tag'], group]))})")
            continue
        options[SAVED_CHOICE] = term.get("choice", {})  # The first release made none.
        if "group" in term["by_row"]:
            options[SAVED_CHOICE] = {CENTRED: True} | options[SAVED_CHOICE]
        for option, value in options.items():
            variable = f"saved_{option}_{len(scope)}_"
            scope[variable] = value
            arguments.append(f"{option}={variable}")
        pieces.append(f"{term.get('call', 'f')}({', '.join(arguments)})")
    return f"~ {' + '.join(pieces)}"


def _functions(matrix: Any, precision: Any) -> Functions:
    count = reals(matrix, "functions", None, None).shape[1]
    return Functions(matrix, None if precision is None else reals(precision, "precision", count, count))


def _data(entry: dict[str, Any]) -> pd.DataFrame:
    """The user's rows. Only the wholly empty ones may look so, though the columns that were not read are gone."""
    kept = positions(entry["kept"], "kept", len(entry["index"]))
    data = entry["data"].set_axis(kept).assign(**{"(row)": kept.astype(float)})
    return data.reindex(np.arange(len(entry["index"]))).set_axis(entry["index"])


def _by_row(role: str, entry: dict[str, Any], data: pd.DataFrame) -> Any:
    return data[f"{role}="].to_numpy() if f"{role}=" in data.columns else entry["by_row"][role]
