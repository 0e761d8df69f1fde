"""The terms rw1 and rw2: smooth effects of time or of a covariate."""

from collections.abc import Callable
from dataclasses import replace
from numbers import Integral
from typing import Any, ClassVar

import numpy as np
import pandas as pd
import scipy.sparse as sparse

from inlavb._errors import name_rows, warn
from inlavb._types import Array
from inlavb.latent._anchored import Anchored
from inlavb.latent._axis import Axis
from inlavb.latent._base import USUAL, Choice, Effect, Pilot, Projection, Rows, Setting, Table
from inlavb.latent._calendar import cycle_doubt
from inlavb.latent._knots import fineness, interpolate, knots
from inlavb.latent._structure import Scaled
from inlavb.latent._walk_matrices import Walk, penalty, walk

_MOST_CYCLE_NODES = 100_000
_MOST_FORECAST_NODES = 400
_STIFF = 1e6  # A node's prior precision times the walk's variance. An even walk passes it at about 430 nodes.
_ALWAYS_SAFE = 8000  # Steps across an anchored walk that keep the log density's rounding error below 1e-3 at any sd.
_ROW_SD = 0.1  # A guess at how closely one row fixes its predictor, on the scale of the default priors.
_MOST_STEPS = 500 * 2**12
# The walk's variance over a step between knots, as a share of a row's posterior variance. Above the greatest, the
# knots would show in the fit. Below the least, they are many more than it needs, and cost digits.
_SMOOTHEST, _USUAL_ROUGHNESS, _ROUGHEST = 1e-4, 0.02, 0.1
_HARMFUL_ROUGHNESS = 3.0  # There a step is as long as the stretch of data that the curve averages over.
_LONG, _NODES_A_BEND = 1000, 100  # Nodes: of a long series, and across which it first is taken to bend.
_PERIOD_UNITS = {"Q": "quarter", "M": "month", "W": "week", "D": "day", "h": "hour", "min": "minute"}


class RandomWalk(Effect):
    order: ClassVar[int]
    # Irregular values closer than the span over this share nodes: closer ones would cost the precision its digits.
    resolution: ClassVar[int]
    intrinsic = constrains_itself = True

    def __init__(self, setting: Setting, *, cyclic: bool = False, period: Any = None, bins: Any = None) -> None:
        super().__init__(setting, f"rw{self.order}")
        column = setting.observed.columns[0]
        self._axis = Axis(setting)
        self._period: float | None = None
        self._edges: Array | None = None
        self._snap = 0.0  # The step of the knots' grid, if there are fewer nodes than values.
        self._anchored: Anchored | None = None
        self._row_variance = 0.0  # The last pilot's.
        if not isinstance(cyclic, bool | np.bool_):
            raise self.error(f"cyclic={cyclic!r} must be True or False.")
        if period is not None and not cyclic:
            raise self.error("period= is the length of a cycle. Add cyclic=True, or drop period=.")
        if bins is not None and self._axis.kind == "classes":
            raise self.error(f"bins= cuts numbers or dates, but {column.name!r} holds classes already. Drop it.")
        values = self._axis.numbers(column)
        positions = self._cycle(setting, period) if cyclic else None
        values = self._wrap(values)
        self._distinct = None
        if bins is not None:
            positions = self._bin(values, bins, column)
        elif positions is None:
            self._distinct = np.unique(values)
            positions = self._thin(self._distinct)
        least = 3 if cyclic else self.order + 1
        if len(positions) < least:
            raise self.error(
                f"the column {column.name!r} gives {len(positions)} distinct value(s), and this model needs {least}. "
                "Use it as a fixed effect."
            )
        self._positions = positions
        self.parameters = [setting.defaults.sd()]
        self.structure = usual = walk(
            positions, self.order, scaled=setting.scaled, constrain=setting.constrain, period=self._period
        )
        self._factor = usual.factor
        self.tables = {"": Table(self._axis.labels(positions))}
        self.labelled_by_rows = bins is None and not cyclic
        self.labelled_by_nodes = not (self._snap and self.labelled_by_rows)
        self.choice = self._first_choice(setting, usual) if setting.choice is None else setting.choice
        if self.choice:
            self._anchor(setting, usual)
        if self.choice and len(positions) > _LONG and setting.scaled:
            # A long series may have two modes, a curve and mere noise. From the rough side, the curve comes first.
            (sd,) = self.parameters
            self.parameters = [replace(sd, initial=sd.initial * (len(positions) / _NODES_A_BEND) ** 1.5)]
        if self._snap:
            self.notes.append(f"{self.name}: close values are interpolated between {len(self._positions):,} nodes.")

    def _first_choice(self, setting: Setting, usual: Walk) -> Choice:
        """Anchor a second-order walk that could be too stiff for floating point."""
        unit = usual.variance
        if setting.defaults.r_inla or not setting.scaled:  # Then the sd's prior or its meaning ignores the units.
            unit = max(unit, usual.factor * setting.defaults.scale**2)
        stiff = usual.data.max() / usual.factor * unit > _STIFF
        return {"resolution": None} if self.order == 2 and (stiff or self._snap) else USUAL

    def _anchor(self, setting: Setting, usual: Walk) -> None:
        """Change the basis, and the knots if the choice gives a resolution. The scale and the constraint stay."""
        shown, sums, chosen = self._positions, usual.constraints, usual
        if self._distinct is not None:
            self._fineness = fineness(self._distinct, self._period)
            self.provisional = bool(self._snap) or self._fineness > _ALWAYS_SAFE
            if resolution := self.choice["resolution"]:
                self._positions = knots(self._distinct, resolution, self._period)
                self._snap = (self._period or np.ptp(self._distinct)) / resolution
                chosen = walk(
                    self._positions, 2, scaled=False, constrain=False, period=self._period, factor=usual.factor
                )
        nodes, weights = self._among_nodes(shown)
        starts = np.arange(len(shown) + 1) * nodes.shape[1]
        sums = sums @ sparse.csr_array((weights.ravel(), nodes.ravel(), starts), (len(shown), chosen.size))
        stiffness = len(setting.observed.columns[0]) / (_ROW_SD * setting.defaults.scale) ** 2
        self.structure = self._anchored = Anchored(chosen, self._positions, sums, stiffness)
        projection = self._anchored.projection(Projection(nodes, weights), shown)
        self.tables = {"": Table(self.tables[""].labels, np.arange(chosen.size), projection)}

    def _among_nodes(self, values: Array) -> tuple[Array, Array]:
        """The nodes and weights of values that need no new node."""
        if np.array_equal(values, self._positions):
            return np.arange(len(values))[:, None], np.ones((len(values), 1))
        return interpolate(self._positions, values, self.order, self._period)[:2]

    def refinement(self, pilot: Pilot | None) -> Choice | None:
        span = self._period or np.ptp(self._positions)
        resolution = round(span / self._snap) if self._snap else self._fineness
        if pilot is None:  # It may be that the walk was too stiff.
            return {"resolution": _ALWAYS_SAFE} if resolution > _ALWAYS_SAFE else None
        self._row_variance = pilot.variance
        if not pilot.variance:
            return None
        # The walk's variance over its whole span, beside the posterior's. Over a step it falls as the cube.
        roughness = pilot.value("sd") ** 2 / self._factor * span**3 / pilot.variance
        too_coarse = self._snap and roughness / resolution**3 > _ROUGHEST
        too_fine = resolution > _ALWAYS_SAFE and roughness / resolution**3 < _SMOOTHEST
        if not too_coarse and not too_fine:
            return None
        # Nodes are given up only as far as safety asks, since the pilot may have stopped at a lesser, smoother mode.
        least = _ALWAYS_SAFE if too_fine else self.resolution
        doublings = max(np.ceil(np.log2(roughness / _USUAL_ROUGHNESS / least**3) / 3), 0)
        return {"resolution": int(min(least * 2**doublings, _MOST_STEPS))}

    def findings(self, median: Callable[[str], float]) -> list[str]:
        if not (self._snap and self._row_variance):
            return []
        if median("sd") ** 2 / self._factor * self._snap**3 < _HARMFUL_ROUGHNESS * self._row_variance:
            return []
        steps = (self._period or np.ptp(self._positions)) / self._snap
        return [
            f"The curve of {self.name!r} bends within the steps between its {len(self._positions):,} nodes, and may be "
            f"too smooth. Refit with bins={8 * steps:.0f}, or transform the column so that its values spread evenly."
        ]

    def _cycle(self, setting: Setting, period: Any) -> Array | None:
        """Set the period. On whole numbers, return a node for each step."""
        column, classes = setting.everything.columns[0], self._axis.kind == "classes"
        values = np.arange(len(self._axis.classes), dtype=float) if classes else np.unique(self._axis.numbers(column))
        self._origin = float(values[0])
        whole = bool((values == np.rint(values)).all())
        if period is None and not (whole and self._axis.kind in ("numbers", "periods", "classes")):
            raise self.error("a cycle of dates or fractions needs its length. Give period=, such as period=365.25.")
        self._period = float(np.ptp(values) + 1 if period is None else self._axis.length(period, "period"))
        unit = " days" if self._axis.kind in ("dates", "durations") else ""
        self.description = f"cyclic {self.description}, period {self._period:g}{unit}"
        if classes and (self._period > len(values) or self._period % 1):
            raise self.error(
                f"period={period!r} counts classes, and the column {column.name!r} declares {len(values)}. Give a "
                "whole number, and declare every class of the cycle, with or without rows."
            )
        if not whole or self._period % 1:
            return None
        if self._period > _MOST_CYCLE_NODES:
            raise self.error(
                f"a node for each step would make {self._period:,.0f} nodes, and the limit is {_MOST_CYCLE_NODES:,}. "
                "Use coarser units, or turn the column into a fraction of the cycle and give period=1."
            )
        if period is None:
            self._warn_of_part_cycle(column, values)
        return self._origin + np.arange(self._period)

    def _warn_of_part_cycle(self, column: pd.Series, values: Array) -> None:
        kind, ends = self._axis.kind, self._axis.labels(values[[0, -1]])
        if kind == "periods":
            doubt = cycle_doubt(values - values[0], _PERIOD_UNITS.get(ends.freqstr.partition("-")[0], ""))
        else:
            doubt = cycle_doubt(values, column.name)
        if doubt:
            remedy = "Declare every class of the cycle" if kind == "classes" else "Give its full length as period="
            warn(
                f"Term {self.name!r}: the cycle joins {ends[1]} straight to {ends[0]}, the ends of the column "
                f"{column.name!r}, but {doubt}. {remedy}, or confirm this one with period={self._period:g}."
            )

    def _wrap(self, values: Array) -> Array:
        if not self._period:
            return values
        phases = (values - self._origin) % self._period
        inside = (values >= self._origin) & (values < self._origin + self._period)
        return np.where(inside, values, self._origin + phases)

    def _thin(self, distinct: Array) -> Array:
        if len(distinct) < 2:
            return distinct
        if fineness(distinct, self._period) * (1 - 1e-9) <= max(self.resolution, 3 * len(distinct)):
            return distinct
        self._snap = (self._period or np.ptp(distinct)) / self.resolution
        return knots(distinct, self.resolution, self._period)

    def _bin(self, values: Array, bins: Any, column: pd.Series) -> Array:
        if isinstance(bins, Integral) and 2 <= int(bins) <= 1_000_000:
            edges = np.linspace(values.min(), values.max(), int(bins) + 1)
        else:
            listed = pd.api.types.is_list_like(bins) and all(map(pd.api.types.is_scalar, bins))
            edges = self._axis.numbers(pd.Series(list(bins), name="bins")) if listed else np.zeros(0)
            if len(edges) < 3 or (np.diff(edges) <= 0).any():
                raise self.error(f"bins={bins!r:.60} must be a number of bins from 2 up, or their increasing edges.")
        self._edges = edges
        codes = self._bin_codes(values)
        if (codes < 0).any():
            rows = name_rows(column.index[codes < 0])
            raise self.error(f"the column {column.name!r} lies outside the edges of bins= in {rows}. Widen them.")
        medians = pd.Series(values).groupby(codes).median()
        self._centres = medians.reindex(range(len(edges))).to_numpy()
        self.description += f", {len(medians)} bins"
        return medians.to_numpy()

    def _bin_codes(self, values: Array) -> Array:
        """Right-closed bins, or -1. The slack keeps a value on an edge in one bin whatever its units."""
        assert self._edges is not None
        slack = 1e-9 * np.ptp(self._edges)
        codes = np.maximum(np.searchsorted(self._edges, values - slack) - 1, 0)
        return np.where((values < self._edges[0] - slack) | (values > self._edges[-1] + slack), -1, codes)

    def project(self, rows: Rows) -> Projection:
        values = self._wrap(self._axis.numbers(rows.columns[0]))
        if self._edges is not None:
            centres = self._centres[self._bin_codes(values)]
            values = np.where(np.isnan(centres), values, centres)
        projection = self._on_values(values)
        return projection if self._anchored is None else self._anchored.projection(projection, values)

    def _on_values(self, values: Array) -> Projection:
        size = len(self._positions)
        nearest = np.minimum(np.searchsorted(self._positions, values), size - 1)
        if (self._positions[nearest] == values).all():
            return Projection.onto(nearest)
        distinct, codes = np.unique(values, return_inverse=True)
        before, after = self._beyond(distinct)
        positions = np.concatenate([before, self._positions, after])
        numbers = np.concatenate(
            [size + np.arange(len(before)), np.arange(size), np.arange(size + len(before), len(positions))]
        )
        nodes, weights, variances = interpolate(positions, distinct, self.order, self._period)
        nodes = numbers[nodes]
        # The walk's own wander between nodes becomes one new independent node for each position.
        distances = np.abs(
            self._wrap_gap(np.append(self._positions, positions[numbers >= size])[nodes] - distinct[:, None])
        )
        noisy = (variances > 0) & (distances.min(axis=1) > max(self._snap, 1e-9 * np.ptp(self._positions)))
        if len(positions) == size and not noisy.any():
            return Projection(nodes[codes], weights[codes])
        nodes = np.column_stack([nodes, np.where(noisy, len(positions) + np.cumsum(noisy) - 1, nodes[:, 0])])
        weights = np.column_stack([weights, noisy])
        order = np.argsort(numbers)
        whole = penalty(positions, self.order, self._period).tocsr()[order][:, order]
        matrix = sparse.block_diag([whole, sparse.diags_array(1 / variances[noisy])] if noisy.any() else [whole])
        matrix = matrix if self._anchored is None else self._anchored.cleared(matrix)
        return Projection(nodes[codes], weights[codes], Scaled(matrix * self._factor, 0.0))

    def _wrap_gap(self, gaps: Array) -> Array:
        return (gaps + self._period / 2) % self._period - self._period / 2 if self._period else gaps

    def _beyond(self, values: Array) -> tuple[Array, Array]:
        """Evenly spaced new nodes that reach the values before the first node and after the last."""
        first, last = self._positions[0], self._positions[-1]
        usual, slack = np.median(np.diff(self._positions)), 1e-9 * (last - first)

        def steps(reach: float) -> Array:
            if self._period or reach <= slack:
                return np.zeros(0)
            step = usual * np.ceil(reach / usual / _MOST_FORECAST_NODES)
            return step * np.arange(1, np.ceil(reach / step - 1e-9) + self.order)

        return first - steps(first - values[0])[::-1], last + steps(values[-1] - last)


class FirstOrderWalk(RandomWalk):
    order, resolution = 1, 5000


class SecondOrderWalk(RandomWalk):
    order, resolution = 2, 500
