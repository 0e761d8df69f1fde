"""Joint posterior draws, and linear combinations."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from inlavb._assembly.inputs import Inputs
from inlavb._errors import InlavbError
from inlavb._inference.posteriors.target_draws import draw_jointly
from inlavb._machine import memory_limit, one_blas_thread
from inlavb._model.design.matrix import Design
from inlavb._model.extension import Targets
from inlavb._results.core import checked_count, table
from inlavb._results.own_rows import PredictsItself
from inlavb._results.prediction.combinations import combined
from inlavb._results.prediction.new_rows import NewRows, Observer, checked_choice, checked_names
from inlavb._results.state import FitState
from inlavb._types import Array
from inlavb.families._base import hooks


def sample(
    state: FitState, n: int, seed: int | None, *, columns: Any, data: Any, scale: str, response: str | None
) -> pd.DataFrame:
    """Joint draws of the coefficients, the hyperparameters and the nodes, for any function of several of them.

    Parameters
    ----------
    n : int
        The number of draws.
    seed : int, optional
        For the draws. By default it is the fit's, so that the same call gives the same numbers.
    columns : str or list of str, optional
        Which to keep: "fixed", "hyper", "random", or names of coefficients, hyperparameters and terms.
    data : DataFrame, optional
        New rows. Their predictors are drawn, under their index labels, after any `columns` that are named.
    scale : {"link", "response", "observation"}
        For `data`, as in `predict`.
    response : str, optional
        For `data`, which formula to use, if there are several.

    Returns
    -------
    DataFrame
        A row for each draw. A node's column is named `term[label]`.

    Examples
    --------
    >>> import inlavb
    >>> fit = inlavb.fit("CRIME ~ INC + HOVAL", inlavb.datasets.load("columbus"))
    >>> draws = fit.sample(2000)
    >>> draws.columns.tolist()
    ['Intercept', 'INC', 'HOVAL', 'gaussian.sd']
    >>> round(float((draws["INC"] < draws["HOVAL"]).mean()), 1)
    1.0
    """
    n = checked_count("n", n, " of draws,")
    checked_choice("scale", scale, ("link", "response", "observation"))
    if data is None and scale != "link":
        raise InlavbError(f"scale={scale!r} applies to new rows. Pass data=, or drop scale=.")
    generator = state.generator(seed)
    coefficients, hypers, terms = _chosen(state, columns) if columns is not None or data is None else ([], [], [])
    nodes, held = np.array([state.coefficients[name] for name in coefficients]).reshape(-1, 2).T
    targets = [_picking(state, nodes.astype(np.int64))]
    entries = [state.terms.entries(term) for term in terms]
    for entry in entries:
        targets += [_picking(state, entry.nodes), entry.projected or _picking(state, entry.nodes[:0])]
    of_rows: list[Targets] = []
    if data is not None:
        predictor = state.predictor(response)
        if isinstance(predictor, PredictsItself):
            raise InlavbError("A lag model's predictor cannot be drawn on new rows. Use predict(), or drop data=.")
        rows = NewRows(predictor, data, {})
        observer = Observer(predictor, rows) if scale == "observation" else None
        if observer is None:
            predictor.require_one_value()
        inputs = Inputs.of(predictor, state.assembly.layout, rows.frame) if len(rows.kept) else None
        of_rows = [_picking(state, rows.kept)] if inputs is None else inputs.targets
    _check_drawable(n, targets, of_rows)
    with one_blas_thread():
        joint = draw_jointly(state.posterior, [*targets, *of_rows], n, generator)

    quantities = state.quantities(joint.theta)
    labels: list[Any] = [*coefficients, *hypers]
    values = [joint.values[0] + held, *(quantities[name] for name in hypers)]
    for term, entry, own, projected in zip(terms, entries, joint.values[1::2], joint.values[2::2]):
        spelt = map(_spelt, entry.labels) if entry.labels.dtype == object else entry.labels
        labels += [f"{term}[{label!s}]" for label in spelt]
        both = np.hstack([own, projected]) if projected.size else own
        values.append(both if (np.diff(entry.order) == 1).all() else both.take(entry.order, axis=1))
    index = pd.Index(labels, tupleize_cols=False)
    if data is not None:
        drawn = joint.values[len(targets)]
        if observer is not None and inputs is not None:
            drawn = observer.draw(slice(None), joint.theta, *inputs.split(joint.values[len(targets) :]), generator)
        values.append(rows.spread((hooks(predictor.family).link.inverse(drawn) if scale == "response" else drawn).T).T)
        index = index.append(rows.data.index.to_flat_index()) if labels else rows.data.index
    return pd.DataFrame(np.column_stack(values), pd.RangeIndex(n, name="draw"), index, copy=False)


def combine(state: FitState, combinations: Mapping[Any, Mapping[Any, float]] | pd.DataFrame) -> pd.DataFrame:
    """The posterior of linear combinations of coefficients and nodes, computed without draws.

    Parameters
    ----------
    combinations : dict or DataFrame
        For each name of your choice, a dict of weights, keyed by a coefficient's name or by `(term, label)` for a node.
        A DataFrame has a row for each combination.

    Returns
    -------
    DataFrame
        A row for each combination.

    Examples
    --------
    >>> import inlavb
    >>> fit = inlavb.fit("CRIME ~ INC + HOVAL", inlavb.datasets.load("columbus"))
    >>> fit.combine({"INC - HOVAL": {"INC": 1, "HOVAL": -1}})["mean"].round(1).tolist()
    [-1.3]
    """
    if isinstance(combinations, pd.DataFrame) and combinations.index.is_unique:
        combinations = combinations.to_dict("index")
    for weights in combinations.values() if isinstance(combinations, Mapping) else ():
        for name in (name for name in state.assembly.measured if hasattr(weights, "items") and name in weights):
            raise InlavbError(f"combine() cannot take the coefficient of me({name}). Combine the columns of sample().")
    targets = combined(combinations, state.coefficients, state.terms, state.assembly.model.size)
    with one_blas_thread():
        return table(state.posterior.targets(targets).summary(), pd.Index(list(combinations)))


def _chosen(state: FitState, columns: Any) -> list[list[str]]:
    """The coefficients, hyperparameters and terms that `columns` names."""
    hypers = state.quantities(state.assembly.model.hypers.initial[None])
    kinds = {"fixed": list(state.coefficients), "hyper": list(hypers), "random": list(state.terms)}
    known = [name for names in kinds.values() for name in names]
    wanted = set(kinds if columns is None else checked_names("columns", columns, [*kinds, *known]))
    # The coefficient of me(x) is drawn with θ. The name x means it, and not the true covariate's table.
    measured = state.assembly.measured

    def is_wanted(kind: str, name: str) -> bool:
        if name in measured:
            return bool(wanted & ({"fixed", name} if kind == "hyper" else {"random"}))
        return bool(wanted & {kind, name})

    return [[name for name in names if is_wanted(kind, name)] for kind, names in kinds.items()]


def _picking(state: FitState, nodes: Array) -> Targets:
    """The nodes themselves, with 0 for a node of -1."""
    weights = (nodes >= 0).astype(float)[:, None]
    return Targets(Design.of(state.assembly.model.size, np.maximum(nodes, 0)[:, None], weights))


def _spelt(label: Any) -> str:
    return ",".join(map(str, label)) if isinstance(label, tuple) else str(label)


def _check_drawable(count: int, tables: list[Targets], of_rows: list[Targets]) -> None:
    needed = 24.0 * count * (1 + sum(len(one.design) for one in (*tables, *of_rows)))
    if needed > memory_limit():
        raise InlavbError(
            f"{count:,} draws need about {needed / 1e9:,.1f} GB, and the limit is {memory_limit() / 1e9:,.1f} GB. "
            "Ask for fewer, or choose among them with columns=."
        )
    extended = [extension.component.name for one in tables for extension in one.extensions]
    extended += {extension.component.name for one in of_rows for extension in one.extensions}
    for name in extended:
        if extended.count(name) > 1:
            raise InlavbError(
                f"The table of {name!r} and the new rows both hold values that had no response, which cannot be "
                "drawn jointly. Leave the term out of columns=."
            )
