"""A fit as ArviZ's data."""

from typing import Any

import numpy as np
import pandas as pd

from inlavb._errors import InlavbError
from inlavb._inference.posteriors.draws import SampledPosterior
from inlavb._machine import memory_limit, one_blas_thread
from inlavb._results.core import checked_count
from inlavb._results.state import FitState
from inlavb._types import Array
from inlavb.latent._base import Projection

_DRAWS = 4000  # As many as four chains of 1,000, which ArviZ's users are used to.
_RESERVED = ("chain", "draw")


def to_arviz(state: FitState, draws: int | None, seed: int | None) -> Any:
    """The posterior and the observed data for ArviZ, which must be installed.

    There is a variable for each coefficient, hyperparameter and term, with your own labels as its coordinates. An MCMC
    fit gives its own chains.

    Parameters
    ----------
    draws : int, optional
        For any other method, the number of independent draws in its one chain: 4,000 by default.
    seed : int, optional
        For the draws. By default it is the fit's, so that the same call gives the same numbers.

    Returns
    -------
    arviz.InferenceData
        From ArviZ 1 on, an `xarray.DataTree`.

    Examples
    --------
    >>> import inlavb
    >>> fit = inlavb.fit("CRIME ~ INC + HOVAL", inlavb.datasets.load("columbus"))
    >>> list(fit.to_arviz().posterior.data_vars)  # doctest: +SKIP
    ['Intercept', 'INC', 'HOVAL', 'gaussian.sd']
    """
    try:
        import arviz
        import xarray
    except ImportError as error:
        raise InlavbError(f"to_arviz() needs ArviZ ({error}). Install it: pip install 'inlavb[arviz]'") from None
    from inlavb._version import __version__

    theta, fields = _chains(state, draws, seed)
    shape = fields.shape[:2]
    scalars = {
        name: fields[..., node] if node >= 0 else np.full(shape, held)
        for name, (node, held) in state.coefficients.items()
    }
    scalars |= {name: values.reshape(shape) for name, values in state.quantities(theta).items()}
    posterior = _Group({"chain": np.arange(shape[0]), "draw": np.arange(shape[1])}, [*scalars, *state.terms])
    for name, values in scalars.items():
        posterior.add(name, values, None)
    for key, (name, suffix) in state.terms.sources.items():
        table, first = state.assembly.effects[name].tables[suffix], state.assembly.layout.components[name].first
        rows = table.projection or Projection.onto(table.nodes)
        if rows.indices is None:
            values = fields[..., first : first + rows.weights.shape[1]] @ rows.weights.T
        else:
            values = np.sum(fields[..., first + rows.indices] * rows.weights, axis=-1)
        posterior.add(key, values, table.labels)

    responses = {key or one.observations.response.name: one for key, one in state.assembly.predictors.items()}
    observed = _Group({}, list(responses))
    for name, predictor in responses.items():
        response, rows = predictor.observations.response, predictor.observations.observed.labels
        rows = rows.to_flat_index().rename(rows.name or "row")
        low, high = (response.y, response.upper) if response.ends is None else response.ends.T
        observed.add(name, low, rows)
        if high is not None:
            observed.add(f"{name}_upper", high, rows)
    attributes = {"inference_library": "inlavb", "inference_library_version": __version__}
    attributes["method"] = state.posterior.description
    groups: dict[str, Any] = {
        name: xarray.Dataset(group.variables, group.coordinates, attributes)
        for name, group in (("posterior", posterior), ("observed_data", observed))
    }
    return arviz.InferenceData(**groups) if arviz.__version__.startswith("0.") else xarray.DataTree.from_dict(groups)


def _chains(state: FitState, draws: int | None, seed: int | None) -> tuple[Array, Array]:
    """θ with a row a draw, and the fields with the shape (chains, draws, nodes)."""
    posterior, size = state.posterior, state.assembly.model.size
    if isinstance(posterior, SampledPosterior) and (chains := posterior.diagnostics.get("chains")):
        if draws is not None:
            raise InlavbError("An MCMC fit gives its own chains. Drop draws=, or refit with MCMC(draws=...).")
        return posterior.theta, posterior.fields.reshape(chains, -1, size)  # type: ignore[call-overload]
    draws = _DRAWS if draws is None else checked_count("draws", draws)
    if (needed := 24.0 * draws * size) > memory_limit():
        raise InlavbError(f"{draws:,} draws of {size:,} nodes need about {needed / 1e9:,.1f} GB. Lower draws=.")
    with one_blas_thread():
        found = posterior.draw(draws, state.generator(seed))
    return found.theta, found.fields[None]


class _Group:
    """Variables and their coordinates. xarray has one set of names for both, and netCDF allows no slash in them."""

    def __init__(self, leading: dict[str, Array], names: list[str]) -> None:
        self.coordinates: dict[str, Any] = dict(leading)
        self.variables: dict[str, tuple] = {}
        self._leading, self._names = tuple(leading), names

    def add(self, name: str, values: Array, labels: pd.Index | None) -> None:
        name = name.replace("/", "|")
        while name in self.variables or name in self.coordinates:
            name += "_"
        dimensions: list[str] = []
        if labels is not None:
            levels = [labels.get_level_values(level).unique() for level in range(labels.nlevels)]
            if len(levels) > 1 and np.prod([len(level) for level in levels]) == len(labels):
                places = [level.get_indexer(labels.get_level_values(depth)) for depth, level in enumerate(levels)]
                values = values[..., np.lexsort(places[::-1])].reshape(*values.shape[:-1], *map(len, levels))
            else:
                levels = [labels]
            for level in levels:
                dimensions.append(self._dimension(name, level, dimensions))
        self.variables[name] = (*self._leading, *dimensions), values

    def _dimension(self, variable: str, labels: pd.Index, taken: list[str]) -> str:
        """Named after the column, or `<name>_dim` if a variable has that name. Equal labels share a dimension."""
        name = str(labels.name or variable).replace("/", "|")
        if name == variable or name in self._names or name in self.variables or name in _RESERVED:
            name += "_dim"
        if isinstance(labels, pd.MultiIndex | pd.PeriodIndex | pd.IntervalIndex) or labels.inferred_type == "mixed":
            labels = pd.Index([",".join(map(str, one)) if isinstance(one, tuple) else str(one) for one in labels])
        # netCDF holds no time zone.
        values = (labels.tz_convert(None) if getattr(labels, "tz", None) else labels).to_numpy()
        while name in taken or name in self.variables or not np.array_equal(self.coordinates.get(name, values), values):
            name += "_"
        self.coordinates[name] = values
        return name
