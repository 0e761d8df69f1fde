"""Ranking fits of the same observations."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from inlavb._assembly.observations import Observations
from inlavb._errors import InlavbError, listing, warn
from inlavb._results.assessment.criteria import Criteria, scores_of
from inlavb._results.assessment.scores import Scores
from inlavb._results.fit import Fit, state_of
from inlavb._results.prediction.new_rows import checked_choice
from inlavb._types import Array

_SIGNS = {"log_score": -1, "waic": 1, "dic": 1, "log_marginal_likelihood": -1}  # What makes lower better.
_COLUMNS = ["log_score", "waic", "waic_parameters", "dic", "dic_parameters", "log_marginal_likelihood"]


def compare(*fits: Any, by: str | None = None, **named: Any) -> pd.DataFrame:
    """Rank fits of the same observations by how well they predict.

    Parameters
    ----------
    *fits : Fit
        As arguments, or as one dict or list.
    by : {"log_score", "waic", "dic", "log_marginal_likelihood"}, optional
        The first is Σ log CPO, the score of leave-one-out cross-validation, and is the default. The last is the default
        if there is a lag model, which has no other, or a hazard that follows a marker over time.
    **named : Fit
        More fits, under the names to show.

    Returns
    -------
    DataFrame
        A row for each fit, the best first, with its `Criteria`. `difference` is its distance behind the best, and
        `difference_se` the standard error of that over the rows. A difference within two of those says little.

    References
    ----------
    Vehtari, Gelman and Gabry (2017).

    Examples
    --------
    >>> import inlavb
    >>> areas = inlavb.datasets.load("columbus")
    >>> table = inlavb.compare(level=inlavb.fit("CRIME ~ 1", areas), income=inlavb.fit("CRIME ~ INC", areas))
    >>> table["difference"].round(-1).to_dict()
    {'income': 0.0, 'level': 10.0}
    """
    models = _by_name(fits, named)
    orders = _matched_rows(models)
    criteria = {name: fit.criteria for name, fit in models.items()}
    predictors = [one for fit in models.values() for one in state_of(fit).assembly.predictors.values()]
    by_rows = all(one.has_row_likelihood and not one.follows_time for one in predictors)
    default = "log_score" if by_rows else "log_marginal_likelihood"
    by = checked_choice("by", default if by is None else by, _SIGNS)
    rows = [[_figure(one, column, by) for column in _COLUMNS] for one in criteria.values()]
    table = pd.DataFrame(rows, pd.Index(list(criteria), name="model", tupleize_cols=False), _COLUMNS)
    if table[by].isna().any():
        lacking = listing(table.index[table[by].isna()])
        raise InlavbError(f"There is no {by} for {lacking}: print its criteria to see why, or choose another by=.")
    losses = _SIGNS[by] * table[by].to_numpy()
    table["difference"], table["difference_se"] = losses - losses.min(), np.nan
    if by == "log_marginal_likelihood":
        _warn_of_constants(criteria)
    else:
        shares = np.array([_by_row(scores_of(one), by)[orders[name]] for name, one in criteria.items()])
        table["difference_se"] = np.sqrt(shares.shape[1] * np.var(shares - shares[losses.argmin()], axis=1))
    return table.sort_values("difference", kind="stable")


def _by_name(fits: tuple, named: dict[str, Any]) -> dict[Any, Fit]:
    given = fits[0] if len(fits) == 1 and isinstance(fits[0], Mapping | list | tuple) else fits
    models = dict(given) if isinstance(given, Mapping) else {f"model {at}": fit for at, fit in enumerate(given, 1)}
    if repeated := [name for name in named if name in models]:
        raise InlavbError(f"Two fits are named {repeated[0]!r}. Rename one.")
    models |= named
    for name, fit in models.items():
        if not isinstance(fit, Fit):
            raise InlavbError(f"compare() takes results of inlavb.fit, but {name!r} is a {type(fit).__name__}.")
    if len(models) < 2:
        raise InlavbError("compare() needs at least two fits. For one, print fit.criteria.")
    return models


def _record(observations: Observations) -> Array:
    """What was observed in each row, with the weight that it has."""
    response, count = observations.response, len(observations.seen)
    upper = response.y if response.upper is None else response.upper
    entry = np.zeros(count) if response.entry is None else response.entry
    weights = np.ones(count) if observations.weights is None else observations.weights
    ends = np.column_stack([response.y, upper]) if response.ends is None else response.ends
    return np.column_stack([ends, entry, weights])


def _matched_rows(models: dict[Any, Fit]) -> dict[Any, Array]:
    """For each fit, the order that pairs its observed rows with the first fit's."""
    parts = {
        name: [one.observations for one in state_of(fit).assembly.predictors.values()] for name, fit in models.items()
    }
    first, orders = next(iter(parts)), {}
    for name, own in parts.items():
        places = [_places(one, other) for one, other in zip(own, parts[first])]
        if len(own) != len(parts[first]) or any(place is None for place in places):
            counts = [sum(len(one.seen) for one in parts[key]) for key in (first, name)]
            how = (
                f"{counts[0]:,} and {counts[1]:,} rows" if counts[0] != counts[1] else "their values or weights differ"
            )
            raise InlavbError(
                f"{first!r} and {name!r} were fitted to different observations ({how}), so their criteria cannot be "
                "compared. Fit the same rows and the same response: for log(y), use family='lognormal' on y."
            )
        starts = np.cumsum([0, *(len(one.seen) for one in own)])
        orders[name] = np.concatenate([start + place for start, place in zip(starts, places)])
    return orders


def _places(own: Observations, other: Observations) -> Array | None:
    """Where the other's rows are among these, by label or else by position. None if they differ."""
    if len(own.seen) != len(other.seen):
        return None
    labels, wanted = own.observed.labels, other.observed.labels
    options = [labels.get_indexer(wanted)] if labels.is_unique and labels.nlevels == wanted.nlevels else []
    for places in (*options, np.arange(len(labels))):
        whole = places.min() >= 0 and len(np.unique(places)) == len(places)
        if whole and np.allclose(_record(own)[places], _record(other), rtol=1e-10, atol=0):
            return places
    return None


def _figure(criteria: Criteria, column: str, by: str) -> float:
    if column == by:
        return float(criteria[column])  # Only the criterion that ranks may warn or refuse.
    if column not in criteria:
        return np.nan
    return float(scores_of(criteria).joined("log_cpo").sum() if column == "log_score" else criteria[column])


def _by_row(scores: Scores, by: str) -> Array:
    if by == "dic":
        return 2 * scores.joined("at_mean") - 4 * scores.joined("mean")
    return scores.waic_by_row() if by == "waic" else scores.joined("log_cpo")


def _warn_of_constants(criteria: dict[Any, Criteria]) -> None:
    flats = [set(scores_of(one).flat) for one in criteria.values()]
    if uneven := sorted(set.union(*flats) - set.intersection(*flats)):
        warn(
            f"Only some of the fits have flat priors on {listing(uneven)}, so their marginal likelihoods differ by an "
            "arbitrary constant. Use proper priors, or rank with by='log_score'."
        )
    if bounded := [name for name, one in criteria.items() if scores_of(one).bounded]:
        warn(f"The marginal likelihood of {listing(bounded)} may be only a lower bound. Refit with method='auto'.")
