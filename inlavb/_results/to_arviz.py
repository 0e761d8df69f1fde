"""A fit as ArviZ's data."""

from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from inlavb._errors import InlavbError
from inlavb._inference.posteriors.draws import SampledPosterior
from inlavb._machine import memory_limit, one_blas_thread
from inlavb._results.tables import Tables
from inlavb._types import Array

_RESERVED = ("chain", "draw")


class Exporting(Tables):
    def to_arviz(self, draws: int | None = None, seed: int | None = None) -> Any:
        """The posterior and the observed data for ArviZ: an `InferenceData`, or from ArviZ 1 on a `DataTree`.

        There is a variable for each coefficient, hyperparameter and term, with your own labels as its coordinates. An
        MCMC fit gives its own chains. Any other gives one chain of `draws` independent draws, 4,000 by default.

        >>> import inlavb
        >>> fit = inlavb.fit("CRIME ~ INC", inlavb.datasets.load("columbus"))
        >>> list(fit.to_arviz().posterior.data_vars)  # doctest: +SKIP
        ['Intercept', 'INC', 'gaussian.sd']
        """
        try:
            import arviz
            import xarray
        except ImportError as error:
            raise InlavbError(f"to_arviz() needs ArviZ ({error}). Install it: pip install 'inlavb[arviz]'") from None
        from inlavb import __version__

        theta, fields = self._chains(draws, seed)
        shape, hypers = fields.shape[:2], self._assembly.model.hypers
        scalars = {
            name: fields[..., node] if node >= 0 else np.full(shape, held)
            for name, (node, held) in self._coefficients.items()
        }
        for hyper in hypers.free:
            quantities = hyper.quantities(theta[:, hypers.places[hyper.name]])
            scalars |= {name: values.reshape(shape) for name, values in quantities.items()}
        posterior = _Group({"chain": np.arange(shape[0]), "draw": np.arange(shape[1])}, [*scalars, *self._random])
        for name, values in scalars.items():
            posterior.add(name, values, None)
        for key, (name, suffix) in self._random._keys.items():
            table, first = self._assembly.effects[name].tables[suffix], self._assembly.layout.components[name].first
            posterior.add(key, fields[..., first + table.nodes], table.labels)

        responses = {key or one.observations.response.name: one for key, one in self._assembly.predictors.items()}
        observed = _Group({}, list(responses))
        for name, predictor in responses.items():
            response, rows = predictor.observations.response, predictor.observations.observed.labels
            rows = rows.to_flat_index().rename(rows.name or "row")
            observed.add(name, response.y, rows)
            if response.upper is not None:
                observed.add(f"{name}_upper", response.upper, rows)
        attributes = {"inference_library": "inlavb", "inference_library_version": __version__}
        attributes["method"] = self._posterior.description
        groups: dict[str, Any] = {
            name: xarray.Dataset(group.variables, group.coordinates, attributes)
            for name, group in (("posterior", posterior), ("observed_data", observed))
        }
        return (
            arviz.InferenceData(**groups) if arviz.__version__.startswith("0.") else xarray.DataTree.from_dict(groups)
        )

    def _chains(self, draws: int | None, seed: int | None) -> tuple[Array, Array]:
        """θ with a row a draw, and the fields with the shape (chains, draws, nodes)."""
        posterior, size = self._posterior, self._assembly.model.size
        if isinstance(posterior, SampledPosterior) and (chains := posterior.diagnostics.get("chains")):
            if draws is not None:
                raise InlavbError("An MCMC fit gives its own chains. Drop draws=, or refit with MCMC(draws=...).")
            return posterior.theta, posterior.fields.reshape(chains, -1, size)  # type: ignore[call-overload]
        draws = 4000 if draws is None else draws
        if isinstance(draws, bool) or not isinstance(draws, Integral) or draws < 1:
            raise InlavbError(f"draws={draws!r} must be a whole number from 1 up.")
        if (needed := 24.0 * draws * size) > memory_limit():
            raise InlavbError(f"{draws:,} draws of {size:,} nodes need about {needed / 1e9:,.1f} GB. Lower draws=.")
        with one_blas_thread():
            found = posterior.draw(int(draws), self._generator(seed))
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
