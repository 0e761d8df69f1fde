"""The data of a fit, for a refit or for a column that the model did not read."""

import numpy as np
import pandas as pd

from inlavb._assembly.history import HISTORIES
from inlavb._assembly.observations import Observations
from inlavb._formula.cleaning import as_declared, is_geometry, tidy_column

SAVED_ROW = "(row)"  # Only a frame that lacks the user's other columns has this one, which marks rows as not empty.


def fitted_data(observations: Observations) -> pd.DataFrame:
    """The user's whole frame. Once that is edited in place, only the fit's own copies of columns can be trusted."""
    source, frame = observations.source, observations.everything
    shared = [name for name in frame.columns if name in source.columns]
    if all(_same(source[name].iloc[observations.kept], frame.columns[name]) for name in shared):
        return _with_histories(source, observations) if SAVED_ROW in source.columns else source
    from inlavb._storage.columns import with_geometry

    columns = {name: as_declared(column) for name, column in frame.columns.items() if name not in source.index.names}
    own = with_geometry(pd.DataFrame(columns | {SAVED_ROW: 0.0}, pd.RangeIndex(len(frame))), frame.geometry)
    own = own.set_axis(observations.kept).reindex(np.arange(len(source))).set_axis(observations.index)
    return _with_histories(own, observations)


def _with_histories(data: pd.DataFrame, observations: Observations) -> pd.DataFrame:
    """The rows that the model left out are blank, but a `lags(...)` needs their earlier values."""
    for history in observations.everything.scope.get(HISTORIES, {}).values():
        columns = history.columns.reindex(np.arange(len(data)))
        data = data.assign(**{name: column.array for name, column in columns.items() if name in data.columns})
    return data


def users_columns(data: pd.DataFrame) -> list:
    return [name for name in data.columns if name != SAVED_ROW and not str(name).endswith("=")]


def _same(now: pd.Series, fitted: pd.Series) -> bool:
    if is_geometry(fitted):
        return True
    present = fitted.notna().to_numpy()
    now = tidy_column(now)
    return np.array_equal(now.notna(), present) and np.array_equal(now.to_numpy()[present], fitted.to_numpy()[present])
