"""Joint posterior draws, and linear combinations."""

from collections.abc import Mapping
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from inlavb._errors import InlavbError
from inlavb._machine import memory_limit, one_blas_thread
from inlavb._model.design.matrix import Design
from inlavb._model.extension import Targets
from inlavb._results.core import table
from inlavb._results.draws import draw_jointly
from inlavb._results.prediction.combinations import combined
from inlavb._results.prediction.new_rows import NewRows, Observer, checked_choice, checked_names
from inlavb._results.tables import Tables
from inlavb._types import Array
from inlavb.families._base import hooks


class Sampling(Tables):
    def sample(
        self,
        n: int = 1000,
        seed: int | None = None,
        *,
        columns: Any = None,
        data: Any = None,
        scale: str = "link",
        response: str | None = None,
    ) -> pd.DataFrame:
        """Joint draws, a row each, of the coefficients, the hyperparameters and the nodes, named `term[label]`.

        seed: by default the fit's, so that the same call gives the same draws.
        columns: which to keep: "fixed", "hyper", "random", or names of coefficients, hyperparameters and terms.
        data: new rows. Their predictors are drawn, under their index labels, after any `columns` that are named.
        scale: for `data`, "link", "response" or "observation", as in `predict`.
        response: for `data`, which formula to use, if there are several.

        >>> import inlavb
        >>> fit = inlavb.fit("CRIME ~ INC", inlavb.datasets.load("columbus"))
        >>> fit.sample(500).columns.tolist()
        ['Intercept', 'INC', 'gaussian.sd']
        """
        if isinstance(n, bool) or not isinstance(n, Integral) or n < 1:
            raise InlavbError(f"n={n!r} must be a whole number of draws, from 1 up.")
        checked_choice("scale", scale, ("link", "response", "observation"))
        if data is None and scale != "link":
            raise InlavbError(f"scale={scale!r} applies to new rows. Pass data=, or drop scale=.")
        generator = self._generator(seed)
        coefficients, hypers, terms = self._chosen(columns) if columns is not None or data is None else ([], [], [])
        nodes, held = np.array([self._coefficients[name] for name in coefficients]).reshape(-1, 2).T
        targets = [self._picking(nodes.astype(np.int64))]
        entries = [self._random._entries(term) for term in terms]
        for entry in entries:
            targets += [self._picking(entry.nodes), entry.projected or self._picking(entry.nodes[:0])]
        if data is not None:
            predictor = self._predictor(response)
            if hasattr(predictor, "predict"):
                raise InlavbError("A lag model's predictor cannot be drawn on new rows. Use predict(), or drop data=.")
            rows = NewRows(predictor, data, {})
            observer = Observer(predictor, rows) if scale == "observation" else None
            layout = self._assembly.layout
            targets.append(predictor.targets(layout, rows.frame) if len(rows.kept) else self._picking(rows.kept))
        _check_drawable(int(n), targets)
        with one_blas_thread():
            joint = draw_jointly(self._posterior, targets, int(n), generator)

        quantities = self._quantities(joint.theta)
        labels: list[Any] = [*coefficients, *hypers]
        values = [joint.values[0] + held, *(quantities[name] for name in hypers)]
        for term, entry, own, projected in zip(terms, entries, joint.values[1::2], joint.values[2::2]):
            labels += [f"{term}[{_spelt(label)}]" for label in entry.labels]
            values.append(np.c_[own, projected][:, entry.order])
        index = pd.Index(labels, tupleize_cols=False)
        if data is not None:
            drawn = joint.values[-1]
            if observer is not None:
                drawn = observer.draw(slice(None), joint.theta, drawn, generator)
            values.append(
                rows.spread((hooks(predictor.family).link.inverse(drawn) if scale == "response" else drawn).T).T
            )
            index = index.append(rows.data.index.to_flat_index()) if labels else rows.data.index
        return pd.DataFrame(np.column_stack(values), pd.RangeIndex(n, name="draw"), index, copy=False)

    def combine(self, combinations: Mapping[Any, Mapping[Any, float]] | pd.DataFrame) -> pd.DataFrame:
        """The posterior of linear combinations, a row each, computed without draws.

        Each is a dict of weights, keyed by a coefficient's name or by `(term, label)` for a node. A DataFrame with
        a row a combination also serves.

        >>> import inlavb
        >>> fit = inlavb.fit("CRIME ~ INC + HOVAL", inlavb.datasets.load("columbus"))
        >>> fit.combine({"INC - HOVAL": {"INC": 1, "HOVAL": -1}})["mean"].round(1).tolist()
        [-1.3]
        """
        if isinstance(combinations, pd.DataFrame) and combinations.index.is_unique:
            combinations = combinations.to_dict("index")
        targets = combined(combinations, self._coefficients, self._random, self._assembly.model.size)
        with one_blas_thread():
            return table(self._posterior.targets(targets).summary(), pd.Index(list(combinations)))

    def _chosen(self, columns: Any) -> list[list[str]]:
        """The coefficients, hyperparameters and terms that `columns` names."""
        hypers = self._quantities(self._assembly.model.hypers.initial[None])
        kinds = {"fixed": list(self._coefficients), "hyper": list(hypers), "random": list(self._random)}
        known = [name for names in kinds.values() for name in names]
        wanted = set(kinds if columns is None else checked_names("columns", columns, [*kinds, *known]))
        return [[name for name in names if wanted & {kind, name}] for kind, names in kinds.items()]

    def _quantities(self, theta: Array) -> dict[str, Array]:
        hypers = self._assembly.model.hypers
        tables = [hyper.quantities(theta[:, hypers.places[hyper.name]]) for hyper in hypers.free]
        return {name: values for one in tables for name, values in one.items()}

    def _picking(self, nodes: Array) -> Targets:
        """The nodes themselves, with 0 for a node of -1."""
        weights = (nodes >= 0).astype(float)[:, None]
        return Targets(Design.of(self._assembly.model.size, np.maximum(nodes, 0)[:, None], weights))


def _spelt(label: Any) -> str:
    return ",".join(map(str, label)) if isinstance(label, tuple) else str(label)


def _check_drawable(count: int, targets: list[Targets]) -> None:
    needed = 24.0 * count * (1 + sum(len(one.design) for one in targets))
    if needed > memory_limit():
        raise InlavbError(
            f"{count:,} draws need about {needed / 1e9:,.1f} GB, and the limit is {memory_limit() / 1e9:,.1f} GB. "
            "Ask for fewer, or choose among them with columns=."
        )
    extended = [extension.component.name for one in targets for extension in one.extensions]
    for name in extended:
        if extended.count(name) > 1:
            raise InlavbError(
                f"The table of {name!r} and the new rows both hold values that had no response, which cannot be "
                "drawn jointly. Leave the term out of columns=."
            )
