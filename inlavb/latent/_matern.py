"""A Matérn field with smoothness 1 in the plane, as the finite-element solution of its SPDE."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse as sparse

from inlavb._linalg.determinants import Interpolant, ShiftedDeterminant
from inlavb._spatial.coordinates import diameter
from inlavb._spatial.meshes.elements import finite_elements, locate, longest_edges
from inlavb._spatial.meshes.mesh import Mesh, default_mesh
from inlavb._types import Array, Values
from inlavb.latent._base import Effect, Projection, Rows, Setting, Table
from inlavb.latent._basis_rows import OnMesh
from inlavb.latent._places import Places
from inlavb.latent._structure import Structure, upper_entries
from inlavb.priors._base import Parameter
from inlavb.priors._penalised import PCRange


class _Field(Structure):
    """Q = τ² K C⁻¹ K with K = κ²C + G, so its determinant needs only the far sparser K."""

    def __init__(self, mesh: Mesh, usual_range: float) -> None:
        mass, stiffness = finite_elements(mesh)
        bending = stiffness @ sparse.diags_array(1 / mass) @ stiffness
        super().__init__(*upper_entries([sparse.diags_array(mass), 2 * stiffness, bending]))
        self._log_mass = np.log(mass).sum()
        self._log_operator = Interpolant(ShiftedDeterminant(mass, stiffness), np.log(8 / usual_range**2))

    def weights(self, values: Values) -> Array:
        kappa_squared = 8 / values["range"] ** 2
        powers = np.column_stack([kappa_squared, np.ones_like(kappa_squared), 1 / kappa_squared])
        return powers / (4 * np.pi * values["sd"][:, None] ** 2)

    def log_determinant(self, values: Values) -> Array:
        log_kappa_squared = np.log(8 / values["range"] ** 2)
        log_tau_squared = -np.log(4 * np.pi * values["sd"] ** 2) - log_kappa_squared
        return self.size * log_tau_squared + 2 * self._log_operator(log_kappa_squared) - self._log_mass


class Matern(Effect):
    spatial = True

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
        options = {name: value for name, value in options.items() if value is not None}
        if mesh is not None and not isinstance(mesh, Mesh):
            raise self.error("mesh= must be an inlavb.Mesh. Use Mesh(vertices, triangles) or Mesh.build(points).")
        if mesh is not None and options:
            raise self.error(f"{next(iter(options))}= is for an automatic mesh, but mesh= is given. Drop one.")
        self.places = Places(setting, mesh)
        points = self.places.coordinates(setting.observed)
        self._diameter = diameter(points)
        if not self._diameter:
            raise self.error("all rows lie at one place, so there is no spatial pattern to fit. Drop the term.")
        if mesh is None:
            cover = self.places.coordinates(setting.everything)
            with self.naming():
                mesh = default_mesh(points, cover, plane=self.places.plane, **options)
        self.mesh, self._points = mesh, points
        unit = f", range in {self.places.plane.unit}" if self.places.plane.unit else ""
        self.description = f"matern{unit}"
        self.notes += self.places.notes
        usual = self._diameter / 4
        self.parameters = [Parameter("range", PCRange(self._diameter / 20, 0.05), usual), setting.defaults.weak_sd()]
        self.structure = _Field(mesh, usual)
        self.tables = {"": Table(pd.RangeIndex(len(mesh.vertices), name="vertex"))}
        self.labelled_by_rows = False

    def project(self, rows: Rows) -> Projection:
        return Projection(*OnMesh(self.name, self.places, self.mesh)(rows))

    def findings(self, median: Callable[[str], float]) -> list[str]:
        longest = np.zeros(len(self.mesh.vertices))
        np.maximum.at(longest, self.mesh.triangles, longest_edges(self.mesh)[:, None])
        edge = float(np.median(longest[locate(self.mesh, self._points)[0]].min(axis=1)))
        if (reach := median("range")) >= 2 * edge:
            return []
        return [
            f"The mesh of {self.name!r} is too coarse: its edges near the data are about {edge:.3g} long, and the "
            f"range is about {reach:.3g}. Refit with max_edge={reach / 4:.2g} or less."
        ]
