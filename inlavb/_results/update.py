"""A refit with another formula, other data or other arguments."""

import keyword
import re
from collections import ChainMap
from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from inlavb._assembly.assemble import Assembly
from inlavb._assembly.observations import Observations
from inlavb._assembly.patterns.observations import Pattern
from inlavb._assembly.predictor import Predictor
from inlavb._assembly.prior_book import InheritedPriors
from inlavb._assembly.terms import SAVED_CHOICE
from inlavb._errors import InlavbError, suggestion
from inlavb._formula.editing import edit_formula, has_dots, joined_terms, signed_terms
from inlavb._formula.frame import FIRST_STATE, VETTER
from inlavb._formula.lags import is_lags
from inlavb._formula.measured import is_measured
from inlavb._formula.names import calls_in, names_in
from inlavb._formula.parse import arguments_of, one_line, split_outside_brackets
from inlavb._formula.respelling import read_formula
from inlavb._results.core import Call, checked_seed
from inlavb._results.fitted_data import SAVED_ROW, fitted_data
from inlavb._results.fitting import run_fit
from inlavb._results.state import FitState
from inlavb.families._base import Family, hooks, with_formulas
from inlavb.methods._registry import find_method

_ROLES = ("trials", "exposure", "offset", "weights")
_ARGUMENTS = ("family", *_ROLES, "priors", "defaults", "method", "seed", "executor", "progress")
_THETA_DRAWS = 500
_TERM = r"f\s*\("


def update(state: FitState, change: Any, data: Any, arguments: dict[str, Any], caller: Mapping[str, Any]) -> FitState:
    """A new fit, which has this one's arguments but for those given. Default priors follow the new model.

    Parameters
    ----------
    formula : str, list or dict, optional
        A dot stands for that side of the old one, as in ". ~ . + x - z". With several formulas, one edit applies to
        all, and a dict edits some by name.
    data : DataFrame, optional
        Other data. A loaded fit needs them for any column that its model did not read.
    **arguments
        Any others of `inlavb.fit`. Each replaces the old one whole.

    Returns
    -------
    Fit


    Examples
    --------
    >>> import inlavb
    >>> fit = inlavb.fit("CRIME ~ INC + HOVAL", inlavb.datasets.load("columbus"))
    >>> fit.update(". ~ . - HOVAL + DISCBD").fixed.index.tolist()
    ['Intercept', 'INC', 'DISCBD']
    """
    for name in arguments:
        if name not in _ARGUMENTS:
            raise InlavbError(f"update() has no argument {name!r}. {suggestion(name, _ARGUMENTS)}")
    old = state.call
    predictors = state.assembly.predictors
    frames = {name: _own_frame(one.observations) for name, one in predictors.items()}
    scope: dict[str, Any] = {}
    texts = {name: _formula_with_scope(one, scope) for name, one in predictors.items()}
    families = {
        name: _family_with_scope(one, given, scope)
        for (name, one), given in zip(predictors.items(), state.given_families)
    }
    formula = _edited(old.formula, texts, change, frames)
    names = _inherited_names(state, formula)

    def for_each(values: dict[str, Any]) -> Any:
        """The old fit's values, in the form of the new formulas."""
        if len(values) == 1:
            return next(iter(values.values()))
        if names is None:
            raise InlavbError("These formulas are not the fit's, so they cannot take its data and options. Use fit().")
        return values[names[0]] if isinstance(formula, str) else [values[name] for name in names]

    if data is not None and "family" not in arguments:
        for predictor in predictors.values():
            _refuse_own_arrays(predictor)
    by_row = {
        role: arguments[role]
        if role in arguments
        else for_each({name: _by_row(one.observations, role, data is None) for name, one in predictors.items()})
        for role in _ROLES
    }
    call = Call(
        formula,
        arguments["family"] if "family" in arguments else for_each(families),
        by_row,
        arguments.get("priors", InheritedPriors(old.priors or {})),
        arguments.get("defaults", old.defaults),
        find_method(arguments.get("method", old.method)),
        checked_seed(arguments.get("seed", old.seed) or 0),
    )
    # A name that the change itself uses means what it does now. The rest keep the meaning that they were fitted with.
    words = " ".join(map(str, _as_list(change)))
    fresh = {name: caller[name] for name in (*names_in(words), *calls_in(words)) if name in caller}
    same_scale = data is None and "family" not in arguments
    try:
        return run_fit(
            call,
            for_each(frames) if data is None else data,
            ChainMap(fresh, scope, dict(caller)),
            arguments.get("executor"),
            arguments.get("progress"),
            partial(_start_from, state) if same_scale else None,
        )
    except InlavbError as error:
        partial_data = data is None and any(SAVED_ROW in frame.columns for frame in frames.values())
        if partial_data and "has no column" in str(error):
            cause = str(error).replace(f", {SAVED_ROW!r}", "")
            raise InlavbError(
                f"{cause} Once a fit is saved, or its frame is edited, it keeps only the columns that its model read. "
                "Pass data=."
            ) from None
        raise


def _as_list(formula: Any) -> list[Any]:
    if isinstance(formula, Mapping):
        return list(formula.values())
    return list(formula) if isinstance(formula, list | tuple) else [] if formula is None else [formula]


def _edited(old: Any, texts: dict[str, str], change: Any, frames: dict[str, pd.DataFrame]) -> Any:
    """With several formulas, one edit applies to all, a list has one for each, and a dict has some by name."""
    edits: Any = dict.fromkeys(texts, change) if isinstance(change, str) and has_dots(change) else change
    if isinstance(edits, list | tuple) and len(edits) == len(texts) and not isinstance(old, str):
        edits = dict(zip(texts, edits))
    if isinstance(edits, Mapping) and not set(edits) <= set(texts):
        for name, edit in edits.items():
            if name not in texts and has_dots(edit):
                raise InlavbError(f"The fit has no formula named {name!r} to edit. {suggestion(name, texts)}")
    elif edits is None or isinstance(edits, Mapping):
        new = texts | {
            name: edit_formula(texts[name], edit, frames[name].columns) for name, edit in (edits or {}).items()
        }
        return new if isinstance(old, Mapping) else new[""] if "" in new else list(new.values())
    return change


def _inherited_names(state: FitState, formula: Any) -> list[str] | None:
    """For each new formula, the old one whose data and options it takes."""
    names = list(state.assembly.predictors)
    if isinstance(formula, Mapping):
        return list(formula) if set(formula) <= set(names) else None
    return names if len(_as_list(formula)) == len(names) else None


def _own_frame(observations: Observations) -> pd.DataFrame:
    """With any vectors of the caller's that the formula read as columns."""
    if isinstance(observations, Pattern):
        return observations.points
    data = fitted_data(observations)
    absent = [
        name
        for name in observations.everything.columns
        if name not in data.columns and name not in data.index.names and not name.endswith("=")
    ]
    return data.assign(**{name: _spread(observations, name) for name in absent}) if absent else data


def _spread(observations: Observations, name: str) -> Any:
    column = observations.everything.columns[name].set_axis(observations.kept)
    return column.reindex(np.arange(len(observations.index))).array


def _by_row(observations: Observations, role: str, same_rows: bool) -> Any:
    if isinstance(observations, Pattern) and role == "exposure":  # Its window gave that.
        return None
    if f"{role}=" not in observations.everything.columns:
        return observations.options.get(role)
    if not same_rows:
        raise InlavbError(f"The fit took {role}= as an array, which belongs to its own rows. Pass {role}= too.")
    return np.asarray(_spread(observations, f"{role}="))


def _refuse_own_arrays(predictor: Predictor) -> None:
    family = predictor.family
    for option in hooks(family).columns():
        if f"{family.name} {option}=" in predictor.observations.everything.columns:
            raise InlavbError(
                f"The family took {option}= as an array, which belongs to its own rows. Pass family= too."
            )


def _family_with_scope(predictor: Predictor, given: Any, scope: dict[str, Any]) -> Any:
    """The family, with its parameters' formulas as `_formula_with_scope` gives them."""
    names = set(hooks(given).formulas) if isinstance(given, Family) else set()
    texts = {name: _formula_with_scope(one, scope) for name, one in predictor.parameters.items() if name in names}
    formulas = {name: text[text.index("~") :] for name, text in texts.items()}
    return with_formulas(given, {**hooks(given).formulas, **formulas}) if formulas else given


def _formula_with_scope(predictor: Predictor, scope: dict[str, Any]) -> str:
    """The formula's text. What its names stood for is added to `scope`."""
    observations = predictor.observations
    scope |= {name: value for name, value in observations.scope.items() if name != FIRST_STATE}
    if VETTER not in scope and not any(SAVED_CHOICE in term.options for term in observations.formula.terms):
        return observations.formula.text
    # A loaded fit holds its terms' options as values, and the files and variables that they came from may be gone.
    (_, response), (_, right) = split_outside_brackets(one_line(observations.formula.text), "~")
    columns = observations.everything.columns
    text = f"{response.strip() or 'y'} ~ {right}"
    typed = read_formula(text, observations.given_family, columns, observations.scope)[0].terms
    if len(typed) != len(observations.formula.terms):
        raise InlavbError("The saved fit's formula does not match its terms, so it cannot be refitted. Use fit().")
    pairs = list(zip(typed, observations.formula.terms))
    for own, term in pairs:
        for option, name in own.options.items():
            if name.isidentifier() and not keyword.iskeyword(name) and term.options.get(option) in observations.scope:
                scope[name] = observations.scope[term.options[option]]
    saved = (term for own, term in pairs if re.match(_TERM, own.text) and not (is_lags(own) or is_measured(own)))
    terms = [
        (sign, _with_saved_options(piece, next(saved).options, observations.scope))
        if re.match(_TERM, piece)
        else (sign, piece)
        for sign, piece in signed_terms(right)
    ]
    return f"{response.strip()} ~ {joined_terms(terms)}"


def _with_saved_options(call: str, variables: dict[str, str], saved: Mapping[str, Any]) -> str:
    """A term as it was typed, but with a variable for each option that is no plain value."""
    arguments, options = arguments_of(call)
    for option, expression in options.items():
        if option in ("labels", "graph", "error_graph") and option not in variables:  # A saved graph has its labels.
            continue
        is_name = expression.isidentifier() and not keyword.iskeyword(expression)
        if variables.get(option) in saved and not is_name:
            value = saved[variables[option]]
            if isinstance(value, str) and value.isidentifier():
                expression = f'"{value}"'
            else:
                expression = repr(value) if isinstance(value, str | int | float | None) else variables[option]
        arguments.append(f"{option}={expression}")
    return f"f({', '.join(arguments)})"


def _start_from(state: FitState, assembly: Assembly) -> None:
    """Start each hyperparameter that the new model shares where the old posterior has it."""
    responses = [
        [one.observations.formula.response for one in own.predictors.values()] for own in (state.assembly, assembly)
    ]
    if responses[0] != responses[1]:
        return
    old = state.assembly.model.hypers
    middle = np.median(state.posterior.draw_theta(_THETA_DRAWS, state.generator()), axis=0)
    for hyper in assembly.model.hypers.free:
        earlier = old.all.get(hyper.name)
        if earlier is not None and earlier.size == hyper.size and earlier.range == hyper.range:
            hyper.initial = middle[old.places[hyper.name]]
