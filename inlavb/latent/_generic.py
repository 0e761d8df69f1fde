"""The term generic: the user's own precision matrix, over sd²."""

from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse as sparse

from inlavb._errors import InlavbError
from inlavb._linalg.cholesky.analysis import analyse
from inlavb._linalg.pattern import Pattern
from inlavb._spatial.graphs.for_term import locate, resolve_graph
from inlavb._spatial.graphs.tables import frame_links
from inlavb.latent._base import Effect, Projection, Rows, Setting, Table
from inlavb.latent._matrices import checked_precision
from inlavb.latent._plane import measured, pivots

# With a unit diagonal, eigenvalues below the first are zero. Those up to the second cannot be told from zero.
_ZERO, _DOUBTFUL = 1e-14, 1e-12
_MOST_NULL = 255


class Generic(Effect):
    scalable = True

    def __init__(self, setting: Setting, *, precision: Any = None, labels: Any = None) -> None:
        super().__init__(setting, "generic")
        if not (sparse.issparse(precision) or isinstance(precision, np.ndarray | pd.DataFrame | list | tuple)):
            raise self.error("precision= must be a square matrix, sparse or dense, or a DataFrame.")
        with self.naming():
            links = frame_links(precision) if isinstance(precision, pd.DataFrame) else None
            matrix = checked_precision(precision if links is None else links.weights)
            null = _null_space(matrix)
        # Labels follow the rules of a graph, here one without links.
        unlinked = sparse.csr_array(matrix.shape)
        source = unlinked if links is None else links._replace(weights=unlinked)
        column = setting.everything.columns[0]
        self._nodes = resolve_graph(source, column, labels=labels, term=self.name, symmetric=False)
        self.parameters = [setting.defaults.sd()]
        self.structure = measured(matrix, null, pivots(null), bool(setting.scale))[0]
        self.tables = {"": Table(self._nodes.labels)}
        if count := null.shape[0]:
            self.notes.append(
                f"{self.name}: the precision matrix is singular, so the prior is flat in {count} "
                f"direction{'s' * (count > 1)}, which constraints or the data must fix."
            )

    def project(self, rows: Rows) -> Projection:
        return Projection.onto(locate(self._nodes, rows.columns[0], self.name))


def _null_space(matrix: sparse.csr_array) -> sparse.csr_array:
    """Orthonormal rows, by inverse iteration on a block that grows until it holds more than the null space."""
    size, scales = matrix.shape[0], sparse.diags_array(matrix.diagonal() ** -0.5)
    unit = scales @ matrix @ scales
    upper = sparse.triu(unit + _DOUBTFUL * sparse.eye_array(size), format="coo")
    pattern = Pattern(size, upper.row, upper.col)
    values = np.bincount(pattern.positions(upper.row, upper.col), upper.data, len(pattern))
    factor = analyse(pattern).factorise(values[None])
    if factor.failed[0] >= 0:
        raise InlavbError(
            "the precision matrix has a negative eigenvalue. Check its signs. If it is a singular matrix that was "
            "rounded, pass it with all its digits."
        )
    random = np.random.default_rng(0)
    for width in (4, 32, _MOST_NULL + 1):
        block = random.standard_normal((size, min(width, size)))
        for _ in range(8):
            block = np.linalg.qr(factor.solve(np.ascontiguousarray(block)[None])[0])[0]
        eigenvalues = np.linalg.eigvalsh(block.T @ (unit @ block))
        count = np.count_nonzero(eigenvalues < _DOUBTFUL)
        if count < block.shape[1]:
            break
    else:
        raise InlavbError(
            f"the precision matrix is singular in more than {_MOST_NULL} directions. Add a little to its diagonal, or "
            "write a product of models with group=."
        )
    null = block @ np.linalg.eigh(block.T @ (unit @ block))[1][:, :count]
    if (np.abs(np.sum(null * (unit @ null), axis=0)) > _ZERO).any():
        raise InlavbError(
            "the precision matrix is so near to singular that its rank cannot be told. Add a little to its diagonal, "
            "or use fewer nodes."
        )
    return sparse.csr_array(np.linalg.qr(scales @ null)[0].T)
