"""Example data sets.

>>> load("veteran").shape
(137, 8)
"""

from inlavb.datasets._loading import available, graph_path, load

__all__ = ["available", "graph_path", "load"]
