"""A Matérn field with smoothness 1, as the finite-element solution of its SPDE. `_matern_precision` has the algebra."""

import math
from collections.abc import Callable
from dataclasses import asdict
from typing import Any

import numpy as np
import pandas as pd

from inlavb._spatial.meshes.elements import locate
from inlavb._spatial.meshes.mesh import Mesh
from inlavb._spatial.meshes.refinement import (
    LEAST_EDGES,
    Fineness,
    Search,
    edge_at,
    is_fine,
    lost_variance,
    some_places,
)
from inlavb._spatial.meshes.spherical import GlobeMesh
from inlavb._types import Array
from inlavb.latent._base import Choice, Effect, Pilot, Projection, Rows, Setting, Table
from inlavb.latent._matern_ground import Round, choose_ground
from inlavb.latent._matern_precision import Elements, Field, VaryingField
from inlavb.latent._matern_slopes import Slopes
from inlavb.priors._anisotropy import ANISOTROPY
from inlavb.priors._base import Parameter
from inlavb.priors._penalised import PCRange

# Variance that the mesh loses at the data, as a share of the posterior's: what starts a refinement, and what draws
# a warning if it remains. See `refinement` for the coverage that these give.
_TOLERATED, _HARMFUL = 0.1, 0.5
# The same as a share of the field's. Very precise data would otherwise ask for a finer mesh without end.
_LEAST_TOLERATED, _LEAST_HARMFUL = 0.002, 0.01
# The limit on a refined mesh. A place that becomes a vertex brings one or two more, to mend the angles.
_VERTICES, _VERTICES_A_PLACE, _MOST_VERTICES = 2000, 2.5, 20_000
_LONGEST_RANGE = 10  # Diameters of the mesh. There, κ² is under 1% of the least eigenvalue that is not the level's.


class Matern(Effect):
    """Its choice says whether the mesh is left to the term, and how far that has refined it.

    For a saved fit, it also holds what was built on the mesh: the "blocked" triangles and the covariates' "slopes".
    """

    spatial = True
    labelled_by_rows = False
    formula_options = ("range", "sd")

    def __init__(
        self,
        setting: Setting,
        *,
        mesh: Any = None,
        max_edge: Any = None,
        offset: Any = None,
        cutoff: Any = None,
        boundary: Any = None,
        barrier: Any = None,
        anisotropy: Any = False,
        sd: Any = None,
        range: Any = None,
        sphere: Any = None,
    ) -> None:
        super().__init__(setting, "matern")
        options = {"max_edge": max_edge, "offset": offset, "cutoff": cutoff, "boundary": boundary}
        options = {name: value for name, value in options.items() if value is not None}
        self._check_options(mesh, options, {"anisotropy": anisotropy, "sphere": sphere})
        self._anisotropic = bool(anisotropy)
        self.places = choose_ground(setting, mesh, options, sphere, self._anisotropic)
        self.notes += self.places.notes
        self._points = self.places.coordinates(setting.observed)
        self._diameter = self.places.diameter(self._points)
        if not self._diameter:
            raise self.error("all rows lie at one place, so there is no spatial pattern to fit. Drop the term.")
        automatic = mesh is None and set(options) <= {"boundary"}
        self.choice = {"automatic": automatic} if setting.choice is None else setting.choice
        self._choose_mesh(setting, mesh, barrier)
        self._choose_slopes({"range": range, "sd": sd})
        self._choose_prior(setting)
        self.tables = {"": Table(pd.RangeIndex(len(self.mesh.vertices), name="vertex"))}
        kinds = [self.places.label, *["with a barrier"] * (barrier is not None), *["anisotropic"] * self._anisotropic]
        kinds += [f"varying {quantity}" for quantity in self._slopes]
        self.description = ", ".join(kinds + [f"range in {unit}" for unit in [self.places.plane.unit] if unit])

    def _check_options(self, mesh: Any, options: dict[str, Any], switches: dict[str, Any]) -> None:
        if mesh is not None and not isinstance(mesh, Mesh | GlobeMesh):
            raise self.error("mesh= must be an inlavb.Mesh. Use Mesh(vertices, triangles) or Mesh.build(points).")
        if mesh is not None and options:
            raise self.error(f"{next(iter(options))}= is for an automatic mesh, but mesh= is given. Drop one.")
        for name, value in switches.items():
            if not isinstance(value, bool | np.bool_ | None):
                raise self.error(f"{name}= must be True or False, but is a {type(value).__name__}.")

    def _choose_mesh(self, setting: Setting, mesh: Any, barrier: Any) -> None:
        self.provisional = bool(self.choice.get("automatic"))
        self._fineness = Fineness(**self.choice.get("fineness", {}))
        self._loss = 0.0  # The share of the variance that the mesh loses, if the last pilot found that harmful.
        copies = [column for column in (setting.observed.group, setting.observed.replicate) if column is not None]
        self._copies = math.prod(column.nunique() for column in copies)
        if self._fineness != Fineness():
            self.notes.append(self._refinement_note())
        cover = self.places.coordinates(setting.everything)
        self.barrier, self._outline = None, None
        if barrier is None:
            self.mesh = mesh or self._build(self._fineness, cover)
            return

        from inlavb.latent._matern_barrier import Barrier

        saved = self.choice.get("blocked") if mesh else None
        plain = mesh or self._build(Fineness(), cover)
        self.barrier = Barrier(self.name, barrier, self.places.plane, plain)
        self.barrier.check_data(self._points, cover, setting.everything.columns[0].index)
        if saved is None:
            self._outline = self.barrier.outline(plain, some_places(_distinct(self._points)))
        self.mesh = mesh or self._build(self._fineness, cover)
        self.barrier.block(self.mesh, self._outline, saved)
        self.notes += self.barrier.notes + self.barrier.check_reach(self.mesh)
        self.choice = {**self.choice, "blocked": self.barrier.blocked}

    def _choose_slopes(self, given: dict[str, Any]) -> None:
        """Each option has been read into a frame of covariates, unless a saved fit has them at the vertices."""
        self._slopes: dict[str, Slopes] = {}
        saved = self.choice.get("slopes", {})
        with self.naming():
            for quantity, covariates in given.items():
                if isinstance(covariates, pd.DataFrame) and covariates.shape[1]:
                    self._slopes[quantity] = Slopes.of(quantity, covariates, self._points, self.mesh.vertices)
                elif quantity in saved:
                    self._slopes[quantity] = Slopes.from_saved(saved[quantity], len(self.mesh.vertices))
        if any(covariates is not None for covariates in given.values()):
            self.choice = {**self.choice, "slopes": {name: asdict(one) for name, one in self._slopes.items()}}
        if self._slopes:
            self.notes.append(
                f"{self.name}: the slopes are on the log scale, about the covariates' means over the data's places."
            )

    def _choose_prior(self, setting: Setting) -> None:
        usual = self._diameter / 4
        self.parameters = [
            Parameter("range", PCRange(self._diameter / 20, 0.05), usual, _smoothness=1.0),
            setting.defaults.weak_sd(),
        ]
        self.parameters += [ANISOTROPY] * self._anisotropic
        self.parameters += [parameter for slopes in self._slopes.values() for parameter in slopes.parameters]
        # Fits that the first release saved have no such limit.
        limited = self.choice or self._anisotropic or isinstance(self.places, Round)
        longest = _LONGEST_RANGE * self.places.diameter(self.mesh.vertices) if limited else np.inf
        elements = Elements.of(self.mesh, self.barrier.blocked if self.barrier else None, self._anisotropic)
        if self._slopes:
            self.structure = VaryingField(elements, usual, longest, self._slopes.get("range"), self._slopes.get("sd"))
        else:
            self.structure = Field(elements, usual, longest)

    def project(self, rows: Rows) -> Projection:
        located = self.places.locate(self.mesh, rows)
        if self.barrier is not None:
            located = self.barrier.place(self.places.coordinates(rows), rows.columns[0].index, *located)
        return Projection(*located)

    def _typical(self, quantity: str, power: int, value: Callable[[str], float]) -> float:
        """The sd or the range as one number: the mean of a power of it over the data's places."""
        if (slopes := self._slopes.get(quantity)) is None:
            return value(quantity)
        logs = slopes.logs({name: np.array([value(name)]) for name in slopes.names})[0]
        corners, weights, _ = locate(self.mesh, some_places(_distinct(self._points)))
        return value(quantity) * np.mean(np.exp(power * np.vecdot(weights, logs[corners]))) ** (1 / power)

    def _reach(self, value: Callable[[str], float]) -> float:
        """The range of a plain field that is as rough. Roughness goes with 1 / range², in each place and direction."""
        stretch = math.cosh(math.log(value("ratio"))) if self._anisotropic else 1.0
        return self._typical("range", -2, value) / math.sqrt(stretch)

    def refinement(self, pilot: Pilot | None) -> Choice | None:
        if pilot is None:
            return None
        reach, places = self._reach(pilot.value), _distinct(self._points)
        points = some_places(places)
        posterior_share = pilot.variance / self._typical("sd", 2, pilot.value) ** 2
        loss = lost_variance(self.mesh, points, reach)
        self._loss = loss if loss > max(_HARMFUL * posterior_share, _LEAST_HARMFUL) else 0.0
        tolerance = max(_TOLERATED * posterior_share, _LEAST_TOLERATED)
        if loss <= tolerance and is_fine(self.mesh, points, reach):
            return None
        most = min(_VERTICES + _VERTICES_A_PLACE * len(places), _MOST_VERTICES) / self._copies
        search = Search(self._build, points, reach, tolerance, int(max(most, _VERTICES)))
        finer = search.finer(self._fineness, self.places.usual_edge(self._points))
        return None if finer == self._fineness else {"automatic": True, "fineness": asdict(finer)}

    def _refinement_note(self) -> str:
        note = f"{self.name}: the mesh was refined near the data, to suit a first estimate of the range."
        if np.isfinite(self._fineness.near_edge):
            note += " It stays coarse away from them, where predictions are too certain: for a map, set max_edge=."
        return note

    def _build(self, fineness: Fineness, cover: Array | None = None) -> Any:
        with self.naming():
            return self.places.mesh(self._points, cover, fineness, self._outline)

    def findings(self, median: Callable[[str], float]) -> list[str]:
        reach, edge = self._reach(median), edge_at(self.mesh, self._points)
        if reach >= LEAST_EDGES * edge and not self._loss:
            return []
        limit = " It has reached the limit of automatic refinement." if self.provisional else ""
        return [
            f"The mesh of {self.name!r} is too coarse: its edges near the data are about {edge:.3g} long, and the "
            f"range is about {reach:.3g}, so intervals may be too narrow.{limit} "
            f"Refit with max_edge={min(reach / 4, edge / 2):.2g} or less."
        ]


def _distinct(points: Array) -> Array:
    points = points[np.lexsort(points.T[::-1])]
    return points[np.r_[True, np.diff(points, axis=0).any(axis=1)]]
