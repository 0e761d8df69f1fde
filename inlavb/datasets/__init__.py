"""Example data sets, with their sources' own column names and codes. `available()` lists them.

Examples
--------
>>> import inlavb
>>> inlavb.datasets.load("veteran").shape
(137, 8)
"""

from inlavb.datasets._loading import available, graph_path, load

__all__ = ["available", "graph_path", "load"]
