"""A Matérn field with smoothness 1 in the plane, as the finite-element solution of its SPDE."""

import math
from collections.abc import Callable
from dataclasses import asdict
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse as sparse

from inlavb._linalg.determinants import Interpolant, ShiftedDeterminant
from inlavb._spatial.coordinates import diameter
from inlavb._spatial.meshes.elements import finite_elements
from inlavb._spatial.meshes.from_points import usual_edge
from inlavb._spatial.meshes.mesh import Mesh, default_mesh
from inlavb._spatial.meshes.refinement import (
    LEAST_EDGES,
    Fineness,
    Search,
    edge_at,
    is_fine,
    lost_variance,
    some_places,
)
from inlavb._types import Array, Values
from inlavb.latent._base import Choice, Effect, Pilot, Projection, Rows, Setting, Table
from inlavb.latent._basis_rows import OnMesh
from inlavb.latent._places import Places
from inlavb.latent._structure import Structure, upper_entries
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


class _Field(Structure):
    """Q = τ² K C⁻¹ K with K = κ²C + G, so its determinant needs only the far sparser K.

    Far beyond the mesh's extent, the range in K decides little but the variance of the field's level. That grows
    without bound, as the true field's does not, and takes Q's digits with it. So K's range levels off at `longest`.
    """

    def __init__(self, mesh: Mesh, usual_range: float, longest: float) -> None:
        mass, stiffness = finite_elements(mesh)
        bending = stiffness @ sparse.diags_array(1 / mass) @ stiffness
        super().__init__(*upper_entries([sparse.diags_array(mass), 2 * stiffness, bending]))
        self._log_mass = np.log(mass).sum()
        self._log_operator = Interpolant(ShiftedDeterminant(mass, stiffness), np.log(8 / usual_range**2))
        self._longest = longest

    def _squares(self, values: Values) -> tuple[Array, Array]:
        """κ² and τ²."""
        kappa_squared = 8 / values["range"] ** 2
        tau_squared = 1 / (4 * np.pi * kappa_squared * values["sd"] ** 2)
        return kappa_squared * (1 + (values["range"] / self._longest) ** 8) ** 0.25, tau_squared

    def weights(self, values: Values) -> Array:
        kappa_squared, tau_squared = self._squares(values)
        return np.vander(kappa_squared, 3) * tau_squared[:, None]

    def log_determinant(self, values: Values) -> Array:
        kappa_squared, tau_squared = self._squares(values)
        return self.size * np.log(tau_squared) + 2 * self._log_operator(np.log(kappa_squared)) - self._log_mass


class Matern(Effect):
    spatial = True
    labelled_by_rows = False

    def __init__(
        self,
        setting: Setting,
        *,
        mesh: Any = None,
        max_edge: Any = None,
        offset: Any = None,
        cutoff: Any = None,
        boundary: Any = None,
    ) -> None:
        super().__init__(setting, "matern")
        options = {"max_edge": max_edge, "offset": offset, "cutoff": cutoff, "boundary": boundary}
        self._options = options = {name: value for name, value in options.items() if value is not None}
        if mesh is not None and not isinstance(mesh, Mesh):
            raise self.error("mesh= must be an inlavb.Mesh. Use Mesh(vertices, triangles) or Mesh.build(points).")
        if mesh is not None and options:
            raise self.error(f"{next(iter(options))}= is for an automatic mesh, but mesh= is given. Drop one.")
        self.places = Places(setting, mesh)
        self._points = self.places.coordinates(setting.observed)
        self._diameter = diameter(self._points)
        if not self._diameter:
            raise self.error("all rows lie at one place, so there is no spatial pattern to fit. Drop the term.")
        unit = f", range in {self.places.plane.unit}" if self.places.plane.unit else ""
        self.description = f"matern{unit}"
        self.notes += self.places.notes
        self._choose_mesh(setting, mesh)
        usual = self._diameter / 4
        self.parameters = [Parameter("range", PCRange(self._diameter / 20, 0.05), usual), setting.defaults.weak_sd()]
        # Fits that the first release saved have no such limit.
        longest = _LONGEST_RANGE * diameter(self.mesh.vertices) if self.choice else np.inf
        self.structure = _Field(self.mesh, usual, longest)
        self.tables = {"": Table(pd.RangeIndex(len(self.mesh.vertices), name="vertex"))}

    def _choose_mesh(self, setting: Setting, mesh: Mesh | None) -> None:
        """The choice says whether the mesh is left to the term, and how far that has refined it."""
        automatic = mesh is None and set(self._options) <= {"boundary"}
        self.choice = {"automatic": automatic} if setting.choice is None else setting.choice
        self.provisional = bool(self.choice.get("automatic"))
        self._fineness = Fineness(**self.choice.get("fineness", {}))
        self._loss = 0.0  # The share of the variance that the mesh loses, if the last pilot found that harmful.
        copies = [column for column in (setting.observed.group, setting.observed.replicate) if column is not None]
        self._copies = math.prod(column.nunique() for column in copies)
        self.mesh = mesh or self._build(self._fineness, self.places.coordinates(setting.everything))
        if self._fineness != Fineness():
            self.notes.append(self._refinement_note())

    def project(self, rows: Rows) -> Projection:
        return Projection(*OnMesh(self.name, self.places, self.mesh)(rows))

    def refinement(self, pilot: Pilot | None) -> Choice | None:
        if pilot is None:
            return None
        reach, places = pilot.value("range"), _distinct(self._points)
        points = some_places(places)
        posterior_share = pilot.variance / pilot.value("sd") ** 2
        loss = lost_variance(self.mesh, points, reach)
        self._loss = loss if loss > max(_HARMFUL * posterior_share, _LEAST_HARMFUL) else 0.0
        tolerance = max(_TOLERATED * posterior_share, _LEAST_TOLERATED)
        if loss <= tolerance and is_fine(self.mesh, points, reach):
            return None
        most = min(_VERTICES + _VERTICES_A_PLACE * len(places), _MOST_VERTICES) / self._copies
        search = Search(self._build, points, reach, tolerance, int(max(most, _VERTICES)))
        finer = search.finer(self._fineness, usual_edge(self._points, self._options.get("boundary"), self.places.plane))
        return None if finer == self._fineness else {"automatic": True, "fineness": asdict(finer)}

    def _refinement_note(self) -> str:
        note = f"{self.name}: the mesh was refined near the data, to suit a first estimate of the range."
        if np.isfinite(self._fineness.near_edge):
            note += " It stays coarse away from them, where predictions are too certain: for a map, set max_edge=."
        return note

    def _build(self, fineness: Fineness, cover: Array | None = None) -> Mesh:
        with self.naming():
            return default_mesh(self._points, cover, plane=self.places.plane, **asdict(fineness) | self._options)

    def findings(self, median: Callable[[str], float]) -> list[str]:
        reach, edge = median("range"), edge_at(self.mesh, self._points)
        if reach >= LEAST_EDGES * edge and not self._loss:
            return []
        limit = " It has reached the limit of automatic refinement." if self.provisional else ""
        return [
            f"The mesh of {self.name!r} is too coarse: its edges near the data are about {edge:.3g} long, and the "
            f"range is about {reach:.3g}, so intervals may be too narrow.{limit} "
            f"Refit with max_edge={min(reach / 4, edge / 2):.2g} or less."
        ]


def _distinct(points: Array) -> Array:
    keys = np.unique(points[:, 0] + 1j * points[:, 1])
    return np.column_stack([keys.real, keys.imag])
