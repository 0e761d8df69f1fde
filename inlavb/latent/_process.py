"""The dense Matérn process, with a node at each distinct location."""

from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy.linalg import blas, lapack

from inlavb._linalg.dense_inverses import DenseInverses
from inlavb._spatial.coordinates import diameter
from inlavb._spatial.correlation import Correlation, distances
from inlavb._types import Array, Values
from inlavb.latent._base import Effect, Projection, Rows, Setting, Table
from inlavb.latent._places import Places
from inlavb.latent._structure import Structure
from inlavb.priors._base import Parameter
from inlavb.priors._penalised import PCRange

_MOST_PLACES = 1500
_NUGGET = 1e-6  # A share of the variance. It bounds the condition number, whatever nu, the range and the places.
_DRAWN_TOGETHER, _NEIGHBOURHOOD = 2000, 400
_DRAWING_WORK = 2e8  # Nanoseconds. Beyond, draws at new places share their ranges, though each keeps its own sd.
_FEWEST_RANGES = 16


class _Dense(Structure):
    """Q = R⁻¹ / sd², where R is the correlation matrix with its nugget."""

    def __init__(self, points: Array, correlation: Correlation) -> None:
        rows, columns = np.triu_indices(len(points))
        super().__init__(len(points), rows, columns, np.ones(len(rows)), np.arange(len(rows)))
        self.points, self.correlation = points, correlation
        self._places = rows * self.size + columns
        self._distances = distances(points, points).take(self._places)
        self.work = 5e4 + 20 * self.size**2 + self.size**3 / 15

    def difference_work(self, coordinates: int) -> float:
        """Only the range needs new inverses."""
        return 2 * self.work

    def __getstate__(self) -> dict:
        return {name: value for name, value in vars(self).items() if name != "_inverses"}

    def root(self, reach: float) -> Array:
        """The lower Cholesky factor of R."""
        matrix = np.zeros(self.size**2)
        matrix[self._places] = self.correlation(self._distances / reach)
        matrix[:: self.size + 1] = 1 + _NUGGET
        root, failed = lapack.dpotrf(matrix.reshape(self.size, -1).T, lower=1, clean=0, overwrite_a=1)
        return root * np.nan if failed else root

    @cached_property
    def _inverses(self) -> DenseInverses:
        return DenseInverses(self.size)

    def _entries(self, reaches: Array) -> Array:
        """R's upper triangle, for each range."""
        entries = self.correlation(self._distances / np.where(reaches > 0, reaches, 1.0)[:, None])
        entries[:, self.rows == self.columns] = np.where(reaches > 0, 1 + _NUGGET, np.nan)[:, None]
        return entries

    def weights(self, values: Values) -> Array:
        reaches, sds = np.broadcast_arrays(values["range"], values["sd"])
        found = np.empty((len(sds), len(self.rows)))
        for member, inverse, scale in zip(found, self._inverses.of(self._entries, reaches), sds**-2.0):
            np.multiply(inverse.entries, scale, out=member)
        return found

    def log_determinant(self, values: Values) -> Array:
        logs = [inverse.log_determinant for inverse in self._inverses.of(self._entries, values["range"])]
        return np.array(logs) - 2 * self.size * np.log(values["sd"])


class _NewPlaces:
    """Kriging, at a cost that is linear in the number of new places."""

    def __init__(self, fitted: _Dense, points: Array) -> None:
        self._fitted, self._points, self.size = fitted, points, len(points)

    def take(self, nodes: Array) -> "_NewPlaces":
        return _NewPlaces(self._fitted, self._points[nodes])

    def _whitener(self, reach: float) -> Array:
        return lapack.dtrtri(self._fitted.root(reach), lower=1, overwrite_c=1)[0]

    def _loadings(self, points: Array, whitener: Array, reach: float) -> Array:
        """A column for each point: its correlations with the whitened nodes."""
        across = self._fitted.correlation.between(points, self._fitted.points, reach)
        return blas.dtrmm(1.0, whitener, across.T, lower=1, overwrite_b=1)

    def correlations(self, values: Values, nodes: Array) -> Array:
        return self._fitted.correlation.between(self._points[nodes], self._fitted.points, values["range"][0])

    def prior(self, values: Values) -> tuple[Array, float, float]:
        variance = values["sd"][0] ** 2
        return self._whitener(values["range"][0]), variance * (1 + _NUGGET), variance

    def draw(self, values: Values, fitted: Array, generator: np.random.Generator, jointly: bool = True) -> Array:
        """Among very many places, what the fitted nodes leave open is drawn a neighbourhood at a time."""
        reaches, sds = (np.broadcast_to(values[name], len(fitted)) for name in ("range", "sd"))
        found = np.empty((len(fitted), self.size))
        most = self.size if self.size <= _DRAWN_TOGETHER else _NEIGHBOURHOOD
        neighbourhoods = list(_neighbourhoods(self._points, np.arange(self.size), most))
        width = self._fitted.size + most * jointly
        work = self._fitted.work + self.size * width * (10 + width / 60)
        reaches = _coarsened(reaches, max(_FEWEST_RANGES, int(_DRAWING_WORK / work)))
        for reach in np.unique(reaches):
            rows = np.flatnonzero(reaches == reach)
            whitener = self._whitener(reach)
            white = fitted[rows] @ whitener.T
            for members in neighbourhoods:
                points = self._points[members]
                loadings = self._loadings(points, whitener, reach)
                noise = sds[rows, None] * generator.standard_normal((len(rows), len(points)))
                if jointly:
                    residual = self._fitted.correlation.between(points, points, reach) - loadings.T @ loadings
                    noise = noise @ np.linalg.cholesky(residual + _NUGGET * np.eye(len(points))).T
                else:
                    noise *= np.sqrt(1 + _NUGGET - np.einsum("ij,ij->j", loadings, loadings))
                found[rows[:, None], members] = white @ loadings + noise
        return found


def _coarsened(reaches: Array, most: int) -> Array:
    """At most so many distinct ranges: the geometric means within equal steps of the log range."""
    if len(np.unique(reaches)) <= most:
        return reaches
    logs = np.log(reaches)
    steps = np.minimum((logs - logs.min()) / np.ptp(logs) * most, most - 1).astype(int)
    return np.exp(np.bincount(steps, logs)[steps] / np.bincount(steps)[steps])


def _neighbourhoods(points: Array, members: Array, most: int) -> Iterator[Array]:
    """Halve across the longer side until no part has more than `most` points."""
    if len(members) <= most:
        yield members
        return
    along = points[members, np.ptp(points[members], axis=0).argmax()]
    for half in np.array_split(members[np.argsort(along, kind="stable")], 2):
        yield from _neighbourhoods(points, half, most)


def _distinct(points: Array) -> tuple[Array, Array]:
    """The distinct points in order of x and then y, and which of them each point is."""
    keys, codes = np.unique(points[:, 0] + 1j * points[:, 1], return_inverse=True)
    return np.column_stack([keys.real, keys.imag]), codes


class Process(Effect):
    spatial = True
    labelled_by_rows = False

    def __init__(self, setting: Setting, *, nu: Any = 1.0) -> None:
        super().__init__(setting, "gp")
        self.places = Places(setting)
        points = _distinct(self.places.coordinates(setting.observed))[0]
        if len(points) > _MOST_PLACES:
            raise self.error(
                f'there are {len(points):,} distinct locations, and the limit of model="gp" is {_MOST_PLACES:,}, '
                'since its cost grows with their cube. Use model="matern" or model="basis", which have no such limit.'
            )
        if len(points) < 2:
            raise self.error("all rows lie at one place, so there is no spatial pattern to fit. Drop the term.")
        with self.naming():
            correlation = Correlation(nu)
        unit = f", range in {self.places.plane.unit}" if self.places.plane.unit else ""
        self.description = f"gp, nu {correlation.nu:g}{unit}"
        self.notes += self.places.notes
        size = diameter(points)
        # At a long range a smoother field is a plane, whose slope is sd / range.
        reach = Parameter("range", PCRange(size / 20, 0.05), size / 4, _smoothness=min(correlation.nu, 1.0))
        self.parameters = [reach, setting.defaults.weak_sd()]
        self.structure = self._fitted = _Dense(points, correlation)
        self.tables = {"": Table(pd.MultiIndex.from_arrays(list(points.T), names=["x", "y"]))}

    def project(self, rows: Rows) -> Projection:
        fitted = self._fitted
        points, codes = _distinct(np.r_[fitted.points, self.places.coordinates(rows)])
        new = np.ones(len(points), bool)
        new[codes[: fitted.size]] = False
        nodes = np.where(new, fitted.size + np.cumsum(new), np.cumsum(~new))[codes[fitted.size :]] - 1
        if not new.any():
            return Projection.onto(nodes)
        if rows.group is None and rows.replicate is None:
            return Projection(nodes[:, None], np.ones((len(nodes), 1)), new_nodes=_NewPlaces(fitted, points[new]))
        # Copies are tied together through their precisions, so these need the joint one.
        if len(points) > 2 * _MOST_PLACES:
            raise self.error(
                f"with group= or replicate=, the fitted and new locations may number {2 * _MOST_PLACES:,} together, "
                f'and here there are {len(points):,}. Predict fewer at a time, or use model="matern".'
            )
        return Projection.onto(nodes, _Dense(np.r_[fitted.points, points[new]], fitted.correlation))
