"""What the user calls outside a fit explains a failed allocation too."""

import pytest

import inlavb
from inlavb import Graph, InlavbError, Mesh

POINTS = [[0, 0], [4, 0], [2, 3]]
MARGINAL = inlavb.Marginal.__new__(inlavb.Marginal)  # The step that would read its values fails first.


@pytest.mark.parametrize(
    ("step", "call"),
    [
        ("_spatial.graphs.graph.links_from", lambda: Graph({"a": []})),
        ("_spatial.graphs.graph.nearest_links", lambda: Graph.nearest(POINTS, 1)),
        ("_spatial.meshes.mesh.draft_mesh", lambda: Mesh.build(POINTS)),
        ("Marginal.quantile", lambda: MARGINAL.sample()),
    ],
)
def test_a_failed_allocation_is_explained(step, call, monkeypatch):
    def fail(*arguments, **options):
        raise MemoryError

    monkeypatch.setattr(f"inlavb.{step}", fail)
    with pytest.raises(InlavbError, match="not enough memory"):
        call()
