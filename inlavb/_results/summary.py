"""The printed summary, as text and as HTML."""

import textwrap
from dataclasses import dataclass, replace
from html import escape
from itertools import compress, groupby

import numpy as np
import pandas as pd

from inlavb._assembly.distributed_lags import CUMULATIVE
from inlavb._assembly.patterns.observations import Pattern
from inlavb._assembly.predictor import Predictor
from inlavb._errors import listing, printable
from inlavb._formula.lags import is_lags
from inlavb._results.state import FitState
from inlavb._types import Array
from inlavb.families._base import hooks

_WIDTH = 100
_MOST_ROWS = 60


@dataclass
class Section:
    """A title over rows of cells. Under a `header` the cells after the first are numbers."""

    title: str
    rows: list[list[str]]
    header: list[str] | None = None


@dataclass
class _Numbers:
    """Tables as plain arrays, since each step on a small frame costs more than printing it."""

    names: list[str]
    columns: dict[str, Array]

    @classmethod
    def of(cls, *tables: pd.DataFrame) -> "_Numbers":
        """One table under another, without the modes."""
        columns = zip(tables[0].columns, np.vstack([table.to_numpy() for table in tables]).T)
        names = [str(name) for table in tables for name in table.index]
        return cls(names, {name: values for name, values in columns if name != "mode"})

    @property
    def widths(self) -> Array:
        with np.errstate(invalid="ignore"):
            return self.columns["q0.975"] - self.columns["q0.025"]


class Summary:
    """What `print(fit)` shows. It is text at a prompt, and tables in a notebook."""

    def __init__(self, state: FitState) -> None:
        self._sections = _sections(state)

    def __repr__(self) -> str:
        return "\n\n".join(_section_text(section) for section in self._sections)

    def _repr_html_(self) -> str:
        return f"<div>{''.join(_section_html(section) for section in self._sections)}</div>"


def _sections(state: FitState) -> list[Section]:
    assembly, posterior = state.assembly, state.posterior
    about = [row for predictor in assembly.predictors.values() for row in _about(predictor)]
    about.append(["Method", posterior.description])
    terms = [
        [name, effect.description + (f"; {len(effect.tables[''].nodes):,} nodes" if "" in effect.tables else "")]
        for name, effect in assembly.effects.items()
    ]
    priors = [
        [_some([name for name, _ in group]), prior]
        for prior, group in groupby(
            ((name, repr(prior)) for name, prior in assembly.priors.items()), lambda pair: pair[1]
        )
    ]
    convergence = posterior.diagnostics.get("convergence")
    sections = [
        Section("inlavb fit", about),
        Section("Warnings", [[finding] for finding in posterior.findings]),
        _numbers("Coefficients", _Numbers.of(state.fixed), convergence),
        *_ratio_sections(state),
        *_cumulative_sections(state),
        _numbers("Hyperparameters", _Numbers.of(state.hyper), convergence),
        Section("Latent terms", terms),
        Section("Priors", _shortened(priors)),
        Section("Notes", [[note] for note in (*assembly.notes, *posterior.notes, *_tail_notes(state))]),
    ]
    return [section for section in sections if section.rows]


def _tail_notes(state: FitState) -> list[str]:
    both = _Numbers.of(state.fixed, state.hyper)
    long = both.columns["sd"] > 0.6 * both.widths
    names = list(compress(both.names, long))
    note = f"Report the median and interval of {listing(names)}: a long tail dominates the mean and sd."
    return [note] if names else []


def _ratio_sections(state: FitState) -> list[Section]:
    """Survival results are read as ratios. Quantiles carry over exactly, and need no further work."""
    sections = []
    for predictor in state.assembly.predictors.values():
        names = [name for name in predictor.coefficients.names if name != f"{predictor.prefix}Intercept"]
        names += [term.name for term in predictor.terms if term.among_fixed]
        ratio = hooks(predictor.family).ratio
        if predictor.observations.response.upper is not None and ratio:
            fixed = _Numbers.of(state.fixed)
            rows = [state.fixed.index.get_loc(name) for name in names]
            with np.errstate(over="ignore"):
                ratios = {level: np.exp(fixed.columns[level][rows]) for level in ("q0.025", "q0.5", "q0.975")}
            sections.append(_numbers(f"{ratio.capitalize()}s", _Numbers(names, ratios)))
    return sections


def _cumulative_sections(state: FitState) -> list[Section]:
    """A distributed lag is read by its sum, as a coefficient is."""
    sums = {
        name: state.terms[key].iloc[-1] for key, (name, suffix) in state.terms.sources.items() if suffix == CUMULATIVE
    }
    return [_numbers("Sums over lags", _Numbers.of(pd.DataFrame(sums).T))] if sums else []


def _about(predictor: Predictor) -> list[list[str]]:
    observations, family = predictor.observations, predictor.family
    rows = observations.description if isinstance(observations, Pattern) else f"{len(observations.seen):,}"
    if observations.response.ends is not None:
        rows += f", of which {observations.response.censored.sum():,} are censored"
    elif (upper := observations.response.upper) is not None:
        rows += f", with {np.isfinite(upper).sum():,} events"
    if len(predictor.unseen):
        rows += f"; {len(predictor.unseen):,} more with no response or no weight are predicted"
    if empty := len(observations.index) - len(observations.kept):
        lagged = any(map(is_lags, observations.formula.terms))
        rows += f"; {empty:,} {'that lack a full history' if lagged else 'wholly empty'} are left out"
    formula = " ".join(observations.formula.text.split())
    parameters = [
        ["Parameter", f"{name} {' '.join(one.observations.formula.text.split())}, {one.family.link} link"]
        for name, one in predictor.parameters.items()
        if name in hooks(observations.given_family).formulas
    ]
    return [["Formula", formula], ["Family", f"{family.name}, {family.link} link"], *parameters, ["Rows", rows]]


def _some(names: list[str]) -> str:
    return (
        ", ".join(names)
        if len(", ".join(names)) <= 44 or len(names) < 2
        else f"{names[0]} and the next {len(names) - 1}"
    )


def _shortened(rows: list[list[str]]) -> list[list[str]]:
    if len(rows) <= _MOST_ROWS:
        return rows
    return [
        *rows[: _MOST_ROWS - 10],
        [f"({len(rows) - _MOST_ROWS + 1:,} more)", *[""] * (len(rows[0]) - 1)],
        *rows[-9:],
    ]


def _numbers(title: str, table: _Numbers, convergence: pd.DataFrame | None = None) -> Section:
    rows = [
        [name, *(_number(value, spread) for value in row)]
        for name, row, spread in zip(table.names, zip(*table.columns.values()), table.widths / 4)
    ]
    if convergence is None:
        return Section(title, _shortened(rows), list(table.columns))
    figures = dict(zip(convergence.index, convergence.to_numpy()))
    for row in rows:
        rhat, bulk, tail = figures.get(row[0], [np.nan] * 3)  # A held coefficient has none.
        row += ["", ""] if np.isnan(rhat) else [f"{rhat:.3f}", f"{np.fmin(bulk, tail):,.0f}"]
    return Section(title, _shortened(rows), [*table.columns, "rhat", "ess"])


def _number(value: float, spread: float) -> str:
    """To the third digit of the posterior's spread, beyond which no digit means anything."""
    if not (np.isfinite(value) and 1e-5 < spread < 1e6) or abs(value) > 1e9:
        return f"{value:.4g}"
    decimals = max(0, 2 - int(np.floor(np.log10(spread))))
    return (
        f"{value:.2g}"
        if 0 < abs(value) < 10.0**-decimals and spread > 10
        else f"{round(value, decimals) + 0.0:.{decimals}f}"
    )


def _section_text(section: Section) -> str:
    section = replace(section, rows=[[printable(cell) for cell in row] for row in section.rows])
    if section.header:
        rows = [[section.title, *section.header], *([f"  {name}", *cells] for name, *cells in section.rows)]
        widths = [max(map(len, column)) for column in zip(*rows)]
        lines = [
            "  ".join([name.ljust(widths[0]), *(cell.rjust(max(width, 8)) for cell, width in zip(cells, widths[1:]))])
            for name, *cells in rows
        ]
        return "\n".join(line.rstrip() for line in lines)
    width, lines = max(len(row[0]) for row in section.rows), [section.title]
    for row in section.rows:
        lead = f"  {row[0]:{width}}  " if len(row) > 1 else "  - "
        wrapped = textwrap.wrap(row[-1], max(_WIDTH - len(lead), 40), break_long_words=False, break_on_hyphens=False)
        lines += [(lead if not place else " " * len(lead)) + line for place, line in enumerate(wrapped or [""])]
    return "\n".join(lines)


def _section_html(section: Section) -> str:
    def cell(tag: str, text: str, side: str) -> str:
        return f'<{tag} style="text-align: {side}">{escape(text)}</{tag}>'

    side = "right" if section.header else "left"
    header = cell("th", section.title, "left") + "".join(
        cell("th", name, side) for name in section.header or [""] * (len(section.rows[0]) - 1)
    )
    body = "".join(
        f"<tr>{cell('td', first, 'left')}{''.join(cell('td', text, side) for text in rest)}</tr>"
        for first, *rest in section.rows
    )
    # The classes keep MathJax from reading a name with dollar signs as mathematics.
    return f'<table class="tex2jax_ignore mathjax_ignore"><thead><tr>{header}</tr></thead><tbody>{body}</tbody></table>'
