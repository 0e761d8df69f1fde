"""Plots of tables, of checks and of several fits. For a part of one fit, use `fit.plot(name)`.

Each takes matplotlib axes as `ax`, or makes a figure, and returns the axes. Other keywords go to matplotlib.

Examples
--------
>>> import inlavb
>>> fit = inlavb.fit("CRIME ~ INC + HOVAL", inlavb.datasets.load("columbus"))
>>> inlavb.plots.forest(fit.fixed).get_xlabel()
'value (mean and 95% interval)'
"""

from inlavb.plots._checks import effect, predictive, residuals
from inlavb.plots._fits import compare, pit
from inlavb.plots._maps import choropleth
from inlavb.plots._survival import incidence, states, survival
from inlavb.plots._tables import curve, forest

__all__ = [
    "choropleth",
    "compare",
    "curve",
    "effect",
    "forest",
    "incidence",
    "pit",
    "predictive",
    "residuals",
    "states",
    "survival",
]
