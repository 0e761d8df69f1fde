"""The term rw2d: a thin-plate surface on a grid (Rue and Held 2005, section 3.4.2)."""

from dataclasses import replace

import numpy as np
import pandas as pd
import scipy.sparse as sparse

from inlavb._errors import InlavbError, listing, name_rows
from inlavb._types import Array
from inlavb.latent._base import Effect, Projection, Rows, Setting, Table
from inlavb.latent._extension import FittedFirst
from inlavb.latent._plane import measured
from inlavb.latent._steps import Steps
from inlavb.latent._structure import Scaled

_MOST_CELLS = 1_000_000
_FREE_CELLS, _CELLS_A_PLACE = 10_000, 100  # A grid that is larger and emptier than this is one of scattered places.
# The grid's longer side over its shorter step. The precision's condition number is about a 30th of its fourth power.
_MOST_STEPS_ACROSS = 3000
_FOR_SCATTERED = 'Round the columns to a grid, or use model="matern", which takes any places.'


def bending(shape: tuple[int, int], steps: tuple[float, float]) -> sparse.csr_array:
    """The matrix of ∫ f_uu² + 2 f_uv² + f_vv² over a grid with free edges, whose second axis runs fastest."""

    def squared_differences(axis: int, order: int) -> sparse.csr_array:
        differences = sparse.eye_array(shape[axis], format="csr")
        for _ in range(order):
            differences = (differences[1:] - differences[:-1]) / steps[axis]
        return differences.T @ differences

    energy = sum(
        weight * sparse.kron(squared_differences(0, order), squared_differences(1, 2 - order), "csr")
        for order, weight in enumerate([1, 2, 1])
    )
    return sparse.csr_array(energy * steps[0] * steps[1])


class ThinPlate(Effect):
    """A node for every cell of the least rectangle that holds the rows with a response."""

    intrinsic = constrains_itself = spatial = True

    def __init__(self, setting: Setting) -> None:
        super().__init__(setting, "rw2d")
        if len(setting.observed.columns) != 2:
            raise self.error(
                'rw2d takes the two columns of a grid, as in f(row, column, model="rw2d"). For geometry, use '
                'model="matern".'
            )
        self._axes = [self._axis(setting, place) for place in range(2)]
        self.steps = (self._axes[0].step, self._axes[1].step)
        cells = self._cells(setting.observed)
        self._first = cells.min(axis=0)
        height, width = np.ptp(cells, axis=0) + 1
        self.shape = (int(height), int(width))
        places = len(np.unique(cells, axis=0))
        self._check_size(self.shape, min(_MOST_CELLS, _FREE_CELLS + _CELLS_A_PLACE * places))
        self._check_stiffness(setting)
        self.description += f", {self.shape[0]:,} by {self.shape[1]:,} cells of {self.steps[0]:g} by {self.steps[1]:g}"

        size = self.shape[0] * self.shape[1]
        trends = np.stack(np.meshgrid(*(np.linspace(-1, 1, count) for count in self.shape), indexing="ij"))
        planes = sparse.csr_array(np.vstack([np.ones(size), trends.reshape(2, size)]))
        corners = np.array([0, self.shape[1] - 1, size - 1])
        # Scaling removes the units, and the factorisation that it takes is then of numbers near 1.
        unit = min(self.steps) if setting.scaled else 1.0
        self._spacing = (self.steps[0] / unit, self.steps[1] / unit)
        self.structure, self._factor = measured(bending(self.shape, self._spacing), planes, corners, setting.scaled)
        if setting.constrain:
            self.structure.constraints = planes[:1]
        self.parameters = [setting.defaults.sd()]

        sides = [
            axis.labels(first + np.arange(count)) for axis, first, count in zip(self._axes, self._first, self.shape)
        ]
        names = [column.name for column in setting.observed.columns]
        self.tables = {"": Table(pd.MultiIndex.from_product(sides, names=names))}

    def _axis(self, setting: Setting, place: int) -> Steps:
        observed, everything = (Rows([rows.columns[place]]) for rows in (setting.observed, setting.everything))
        column = everything.columns[0]
        if observed.columns[0].nunique() < 2:
            raise self.error(
                f'the column {column.name!r} has one value on the rows with a response. Use model="rw2" on the other.'
            )
        try:
            return Steps(replace(setting, observed=observed, everything=everything))
        except InlavbError:
            if column.dtype.kind not in "iuf":
                raise
            raise self.error(
                f"rw2d needs even spacing, and the values of {column.name!r} ({listing(np.unique(column))}) are no "
                f"whole number of equal steps apart. {_FOR_SCATTERED}"
            ) from None

    def _cells(self, rows: Rows) -> Array:
        """How many steps each row lies along each axis."""
        for axis, column in zip(self._axes, rows.columns):
            if (between := axis.between(column)).any():
                raise self.error(
                    f"the column {column.name!r} lies between the grid's lines ({axis.description}) in "
                    f'{name_rows(column.index[between])}. Round it to the grid, or use model="matern".'
                )
        return np.column_stack([axis.counts(column) for axis, column in zip(self._axes, rows.columns)])

    def _check_size(self, shape: tuple[int, ...], most: int) -> None:
        if shape[0] * shape[1] > most:
            raise self.error(
                f"even spacing, with steps of {self.steps[0]:g} and {self.steps[1]:g}, would make a grid of "
                f"{shape[0]:,} by {shape[1]:,} cells, and the limit here is {most:,}. Look for stray values. "
                f"{_FOR_SCATTERED}"
            )

    def _check_stiffness(self, setting: Setting) -> None:
        longest = max(np.multiply(self.shape, self.steps))
        if longest > _MOST_STEPS_ACROSS * min(self.steps):
            names = " and ".join(repr(column.name) for column in setting.observed.columns)
            raise self.error(
                f"the grid is {longest:g} long and has a step of {min(self.steps):g}, which is too fine to compute "
                f"with. The surface is equally smooth along {names} in their own units: put them in like units, or "
                "use coarser steps."
            )

    def project(self, rows: Rows) -> Projection:
        cells = self._cells(rows) - self._first
        low = cells.min(axis=0, initial=0)
        high = np.maximum(cells.max(axis=0, initial=0) + 1, self.shape)
        shape = (int(high[0] - low[0]), int(high[1] - low[1]))
        if shape == self.shape:
            return Projection.onto(np.ravel_multi_index(tuple(cells.T), shape))
        # Beyond the grid the plate goes on, held by the fitted cells.
        self._check_size(shape, _MOST_CELLS + self.structure.size)
        new = np.ones(shape, dtype=bool)
        new[-low[0] : self.shape[0] - low[0], -low[1] : self.shape[1] - low[1]] = False
        extended = FittedFirst(Scaled(bending(shape, self._spacing) * self._factor, 0.0), new.ravel())
        return Projection.onto(extended.places[np.ravel_multi_index(tuple((cells - low).T), shape)], extended)
