"""`fit.plot`: the choice of picture for a name."""

from typing import Any

import numpy as np
import pandas as pd

from inlavb._errors import InlavbError, suggestion
from inlavb._machine import one_blas_thread
from inlavb._plots.canvas import MOST_PANELS, one_or_all, panels
from inlavb._plots.densities import plot_marginal
from inlavb._plots.intervals import plot_forest
from inlavb._plots.terms import TermPlot
from inlavb._results.tables import Tables
from inlavb.priors._hyper import addresses


class Plotting(Tables):
    def plot(
        self,
        name: str | None = None,
        label: Any = None,
        *,
        ax: Any = None,
        column: str = "mean",
        group: Any = None,
        geometry: Any = None,
        **style: Any,
    ) -> Any:
        """Draw a part of the fit on matplotlib axes, and return them: an array of them if there are several panels.

        name: a term, for a curve, a map or ranked intervals, as suits it; a coefficient or hyperparameter, for its
            density and prior; "fixed" for a forest plot; "hyper" for all those densities. By default, an overview.
        label: one node of the term, for its density.
        column: which column of a term's table to map, such as "sd".
        group: which groups or replicates to draw: a label, or a list of them.
        geometry: the areas' shapes, indexed by label or holding the term's column, if the fit has none.
        style: keywords for matplotlib, such as color= or cmap=.

        >>> import inlavb
        >>> counties = inlavb.datasets.load("nc_sids")
        >>> fit = inlavb.fit('SID74 ~ f(id, model="bym2")', counties, family="poisson", exposure="BIR74")
        >>> fit.plot("id", column="sd").get_xlabel()
        'longitude'
        """
        if not isinstance(name, str | None):
            raise InlavbError(f"name= is a {type(name).__name__}. Give a name as text, and any axes as ax=.")
        if name is not None and name in self._random and label is None:
            with one_blas_thread():
                return self._term_plot(name).draw(ax, column, group, geometry, **style)
        if column != "mean" or group is not None or geometry is not None or (name is None and label is not None):
            raise InlavbError(f"These options are for a whole term. {suggestion(name, self._random)}")
        if name is None:
            return self._overview(ax, **style)
        if self._holds(name) or label is not None:
            return self._densities([name], ax, label, **style)
        if name == "fixed" and len(self._fixed):
            return plot_forest({None: self._forest_table(name)}, ax, "coefficient", **style)
        # A lag term has no table, and a covariance is shown as its sds and correlations.
        owner = name.removesuffix(".cov")
        names = [one for one in self._hyper.index if name == "hyper" or one.startswith(f"{owner}.")]
        if not names:
            known = [*self._random, *self._coefficients, *self._hyper.index]
            raise InlavbError(f"The fit has nothing named {name!r} to plot. {suggestion(name, known, 60)}")
        if len(names) > MOST_PANELS:
            return plot_forest({None: self._hyper.loc[names]}, ax, "hyperparameter", **style)
        return self._densities(names, ax, None, **style)

    def _holds(self, name: str) -> bool:
        hypers = [*self._hyper.index, *(one.name for one in self._assembly.model.hypers.all.values() if not one.size)]
        return name in self._random or name in self._coefficients or any(name in addresses(one) for one in hypers)

    def _term_plot(self, key: str) -> TermPlot:
        return TermPlot(self._assembly, self._posterior, key, self._random._keys[key][0], self._random[key])

    def _forest_table(self, name: str | None) -> pd.DataFrame:
        """Intercepts are on another scale from the slopes, and would squeeze them together."""
        if name == "hyper":
            return self._hyper
        slopes = [one for one in self._fixed.index if one.rpartition(":")[2] != "Intercept"]
        return self._fixed.loc[slopes] if slopes else self._fixed

    def _densities(self, names: list[str], ax: Any, label: Any, **style: Any) -> Any:
        marginals = [self.marginal(name, label) for name in names]
        drawn = panels(ax, len(names))
        for one, marginal in zip(drawn, marginals):
            plot_marginal(marginal, one, **style)
        return one_or_all(drawn)

    def _overview(self, ax: Any, **style: Any) -> Any:
        """The coefficients, each term and each hyperparameter. Of a term with several panels, the first is shown."""
        terms = [self._term_plot(name) for name in self._assembly.effects if name in self._random]
        count = bool(len(self._fixed)) + len(terms)
        if ax is not None and np.ndim(ax) == 0 and len(self._fixed):
            return self.plot("fixed", ax=ax, **style)
        hypers = list(self._hyper.index)
        together = len(hypers) > 9
        drawn = panels(ax, count + (1 if together else len(hypers)))
        if len(self._fixed):
            plot_forest({None: self._forest_table("fixed")}, drawn[0], "coefficient", **style)
        for one, term in zip(drawn[count - len(terms) :], terms):
            with one_blas_thread():
                term.draw(one, "mean", None if term.is_curve else term.first_group(), None)
        if together:
            plot_forest({None: self._hyper}, drawn[-1], "hyperparameter", **style)
        elif hypers:
            self._densities(hypers, drawn[count:], None, **style)
        return one_or_all(drawn)
