"""Proportional hazards with a piecewise constant baseline."""

from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from inlavb._errors import InlavbError, suggestion
from inlavb._types import Array
from inlavb.families import _excess as excess
from inlavb.families._base import Family
from inlavb.families._censoring import last_times
from inlavb.families._response import Response

_MOST_INTERVALS = 2000
_BASELINES = ("rw1", "rw2", "iid")


class CoxPH(Family):
    r"""Cox's proportional hazards, for the response `Surv(time, event)`. Its name is "coxph".

    .. math:: h(t) = h_0(t) \exp(\eta)

    The fit uses the partial likelihood with Efron's ties. The term "baseline" is a smooth log h₀ on up to 30 intervals,
    which does not move the coefficients. By default `baseline.sd` is PCSd(3, 0.01).

    Parameters
    ----------
    intervals : int, optional
        Makes h₀ constant on so many equal right-closed intervals, from 0 to the last time. "baseline" is then part of a
        full likelihood, as in R-INLA.
    cuts : array_like, optional
        The times between such intervals, in place of `intervals`. Timedeltas count in days.
    baseline : {"rw1", "rw2", "iid"}
        The model of that term.
    strata : str or list of str, optional
        A column whose levels each have their own baseline, or a list of columns whose combinations do.
    expected : str or array_like, optional
        The population's death rate at each row's exit. The model is then of the hazard in excess of that, on intervals,
        and its curves are net survival.

    Notes
    -----
    It also takes `Surv(lower, upper=...)`. If some event lies within an interval, the baseline is a monotone spline for
    the log cumulative hazard, whose hyperparameters are `baseline.shape`, `baseline.bend1` and so on. With `intervals`
    or `cuts` it is piecewise constant, and they are `baseline.step1` and so on.

    References
    ----------
    Cox (1972); Efron (1977); Royston and Parmar (2002).

    Examples
    --------
    >>> import inlavb
    >>> veteran = inlavb.datasets.load("veteran")
    >>> fit = inlavb.fit("Surv(time, status) ~ scale(karno)", veteran, inlavb.families.CoxPH(strata="celltype"))
    >>> fit.ratios().loc["scale(karno)", "q0.5"].round(1).item()
    0.5
    """

    name, link = "coxph", "log"
    _survival = True
    _takes_time_zero = True
    _ratio = "hazard ratio"
    _row_work = 30
    expected: Any = None

    def __init__(
        self,
        *,
        intervals: int | None = None,
        cuts: Any = None,
        baseline: str = "rw1",
        strata: Any = None,
        expected: Any = None,
    ) -> None:
        if intervals is not None and cuts is not None:
            raise InlavbError("CoxPH has both intervals= and cuts=. Give one of them.")
        if intervals is not None and not (isinstance(intervals, Integral) and 1 <= intervals <= _MOST_INTERVALS):
            raise InlavbError(f"CoxPH has intervals={intervals!r}. Give a whole number from 1 to {_MOST_INTERVALS}.")
        if baseline not in _BASELINES:
            raise InlavbError(f"CoxPH has no baseline {baseline!r}. {suggestion(baseline, _BASELINES)}")
        self.intervals = intervals
        self.baseline = baseline
        self.strata = _read_strata(strata)
        self.cuts = None if cuts is None else _read_cuts(cuts)
        self.expected = excess.read_expected(expected)

    def validate(self, response: Response) -> None:
        assert response.upper is not None
        excess.validate_rates(response)
        if not np.isfinite(response.upper).any():
            raise InlavbError(f"The response {response.name!r} has no event. Code events as 1 and censoring as 0.")
        if not (last_times(response) > 0).any():
            raise InlavbError(f"The response {response.name!r} is 0 in every row, so no time is at risk. Check it.")

    def __repr__(self) -> str:
        listed = f", strata={self.strata!r})" if isinstance(self.strata, list) else ")"
        return super().__repr__().removesuffix(")") + listed

    def _columns(self) -> dict[str, Any]:
        return excess.columns(self.expected)

    def _notes(self) -> list[str]:
        return [] if self.expected is None else [excess.NOTE]

    def _label_columns(self) -> list[str]:
        if self.strata is None:
            return []
        return self.strata if isinstance(self.strata, list) else [str(self.strata)]

    def _edges(self, response: Response, r_inla: bool, strata: int) -> Array:
        """The ends of the intervals, from 0 to the last time."""
        last = response.y.max()
        if self.cuts is not None:
            inner = self.cuts
        elif self.intervals is not None or r_inla:
            inner = np.linspace(0, last, (self.intervals or 15) + 1)[1:-1]
            # A time that lies on a cut must stay on it whatever its units.
            inner = inner * (1 + 1e-12)
        else:
            events = np.sort(response.y[response.upper == response.y])
            count = int(np.clip(len(events) // (3 * strata), 1 + (len(events) >= 6), 30))
            inner = events[np.arange(1, count) * len(events) // count - 1]
        return np.unique(np.concatenate([[0, last], inner[(inner > 0) & (inner < last)]]))


def _read_strata(strata: Any) -> Any:
    """None, one name, or a list of several."""
    if not np.iterable(strata) or isinstance(strata, str):
        return strata
    names = list(strata)
    if isinstance(strata, pd.Series | pd.DataFrame) or not all(isinstance(name, str) for name in names):
        raise InlavbError("CoxPH's strata= must be a column's name, or a list of names. Put the values in the data.")
    names = list(dict.fromkeys(map(str, names)))
    return names if len(names) > 1 else next(iter(names), None)


def _read_cuts(cuts: Any) -> Array:
    try:
        given = pd.Index(cuts if isinstance(cuts, np.ndarray) else list(cuts))
        if given.dtype.kind == "M":
            raise InlavbError("CoxPH's cuts= are dates. Subtract the first entry date from them.")
        times = np.array(given / pd.Timedelta(days=1) if given.dtype.kind == "m" else cuts, dtype=float)
    except (TypeError, ValueError):
        times = np.full(1, np.nan)
    if times.ndim != 1 or len(times) > _MOST_INTERVALS or not ((times >= 0).all() and (np.diff(times) > 0).all()):
        raise InlavbError(f"CoxPH's cuts= must be up to {_MOST_INTERVALS} increasing times, none of them negative.")
    return times


def interval_edges(family: CoxPH, response: Response, r_inla: bool, strata: int = 1) -> Array:
    """By default an interval holds three events or more for each of the `strata`."""
    return family._edges(response, r_inla, strata)
