"""New responses, drawn jointly from the posterior or from the prior."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from inlavb._assembly.predictor import Predictor
from inlavb._errors import InlavbError, listing
from inlavb._hazards.curves import refuse_draws_of_times
from inlavb._machine import memory_limit, one_blas_thread
from inlavb._results.core import by_response, checked_count
from inlavb._results.prediction.columns import rows_of
from inlavb._results.prediction.joint import JointRows, batches
from inlavb._results.prediction.new_rows import NewRows
from inlavb._results.prediction.prior_draws import prior_batches
from inlavb._results.state import FitState
from inlavb._types import Array


def simulate(
    state: FitState, n: int, data: Any, prior: bool, by_row: Mapping[str, Any], response: str | None, seed: int | None
) -> pd.DataFrame:
    """New data sets, each from one joint draw of the parameters. Survival times are uncensored.

    Parameters
    ----------
    n : int
        The number of data sets.
    data : DataFrame, optional
        New rows, in place of the fit's.
    prior : bool
        Whether to draw from the prior, in which the responses have no part. No prior may then be flat.
    response : str, optional
        One formula's responses, in place of all.
    exposure, trials, offset : optional
        As in `predict`.
    seed : int, optional
        For the draws. By default it is the fit's, so that the same call gives the same numbers.

    Returns
    -------
    DataFrame
        A row for each row, and a column for each data set.

    References
    ----------
    Gelman et al. (2013), chapter 6.

    Examples
    --------
    >>> import inlavb
    >>> counties = inlavb.datasets.load("nc_sids")
    >>> simulated = inlavb.fit("SID74 ~ 1", counties, "poisson", exposure="BIR74").simulate(200)
    >>> simulated.shape
    (100, 200)
    >>> zeros = (simulated == 0).sum()  # Counties with no death, in each data set.
    >>> bool(zeros.mean() < (counties.SID74 == 0).sum())
    True
    """
    n = checked_count("n", n, " of draws,")
    predictors = state.assembly.predictors if response is None else {"": state.predictor(response)}
    if data is not None and len(predictors) > 1:
        raise InlavbError(f"New rows are simulated for one formula at a time. Give response=: {listing(predictors)}.")
    given = [role for role, value in by_row.items() if value is not None]
    if data is None and given:
        raise InlavbError(f"{given[0]}= is for the rows of data=. Pass the data too, or drop {given[0]}=.")
    joints = []
    for key, predictor in predictors.items():
        try:
            refuse_draws_of_times(predictor)
        except InlavbError as error:
            raise InlavbError(f"{error} To leave {key!r} out, name another response=." if key else str(error)) from None
        rows = NewRows(predictor, data, by_row, "observation") if given else rows_of(predictor, data)
        joints.append(JointRows(state, predictor, _observable(predictor, rows) if data is None else rows))
    drawn = draw_responses(state, joints, n, prior, state.generator(seed))
    return by_response({key: _frame(joint, values) for key, joint, values in zip(predictors, joints, drawn)})


def _observable(predictor: Predictor, rows: NewRows) -> NewRows:
    """The fit's rows, less those that had no response and so needed no exposure, trials or standard error."""
    observations = predictor.observations
    known = np.ones(len(rows.kept), dtype=bool)
    for role in observations.options.keys() - {"weights", "offset"}:
        values = observations.option(role, rows.frame, gaps=True)
        known &= values is None or ~np.isnan(values)
    if not known.all():
        rows.kept = rows.kept[known]
        rows.frame = rows.frame.take(np.flatnonzero(known))
    return rows


def draw_responses(
    state: FitState, joints: Sequence[JointRows], count: int, prior: bool, generator: np.random.Generator
) -> list[Array]:
    """For each set of rows, an array of rows by draws."""
    needed = 24.0 * count * sum(len(joint.rows.data) for joint in joints)
    if needed > memory_limit():
        raise InlavbError(
            f"{count:,} simulations need about {needed / 1e9:,.1f} GB, and the limit is {memory_limit() / 1e9:,.1f} "
            "GB. Ask for fewer."
        )
    found = [np.empty((count, len(joint.rows.kept))) for joint in joints]
    places = generator.permutation(count)  # Batches may come in θ's order, and any first few columns are a sample.
    source = prior_batches(state.assembly, count, generator) if prior else batches(state, count, generator)
    done = 0
    with one_blas_thread(), np.errstate(over="ignore"):
        for draws in source:
            for joint, values in zip(joints, found):
                start = done
                for part in joint.parts(draws):
                    values[places[start : start + len(part.theta)]] = joint.observation(part, generator)
                    start += len(part.theta)
            done += len(draws.theta)
    return [values.T for values in found]


def _frame(joint: JointRows, values: Array) -> pd.DataFrame:
    rows = joint.rows
    labels = class_labels(joint.predictor)
    full = rows.spread(values)
    if labels is not None:
        full = np.array([*labels, None], dtype=object)[np.nan_to_num(full, nan=-1).astype(np.intp)]
    return pd.DataFrame(full, rows.data.index, pd.RangeIndex(values.shape[1], name="draw"), copy=False)


def class_labels(predictor: Predictor) -> Array | None:
    """The response's classes, if draws give their places and not the classes themselves."""
    levels = predictor.observations.response.levels
    return None if levels is None or np.asarray(levels).dtype.kind in "iuf" else np.array(levels, dtype=object)
