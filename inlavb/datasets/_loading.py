"""The public functions, and the reading of each kind of file."""

from pathlib import Path
from typing import Any

import pandas as pd

from inlavb._errors import InlavbError, listing
from inlavb.datasets._catalogue import CATALOGUE, Downloaded, Shipped, look_up
from inlavb.datasets._download import fetch


def load(name: str) -> pd.DataFrame:
    """A data set as a new DataFrame, or as a GeoDataFrame if it has polygons.

    Parameters
    ----------
    name : str
        One that `available()` lists. "tokyo", "leuk" and "scotland" are downloaded on first use, unless the environment
        variable INLAVB_DATA names a folder that holds their .rda files.

    Examples
    --------
    >>> import inlavb
    >>> counties = inlavb.datasets.load("nc_sids")
    >>> len(counties), counties.crs.name
    (100, 'NAD27')
    """
    name, entry = look_up(name)
    return _read_shipped(name, entry) if isinstance(entry, Shipped) else _read_downloaded(entry)


def available() -> pd.DataFrame:
    """A row for each data set: its name, description, licence, credit, and source ("shipped" or "downloaded").

    Examples
    --------
    >>> import inlavb
    >>> inlavb.datasets.available().query("source == 'downloaded'")["name"].tolist()
    ['tokyo', 'leuk', 'scotland']
    """
    rows = [
        (
            name,
            entry.description,
            entry.licence,
            entry.credit,
            "shipped" if isinstance(entry, Shipped) else "downloaded",
        )
        for name, entry in CATALOGUE.items()
    ]
    return pd.DataFrame(rows, columns=["name", "description", "licence", "credit", "source"])


def graph_path(name: str) -> Path:
    """The path of a data set's neighbour file, in GAL format, for a term's `graph=`.

    Parameters
    ----------
    name : {"nc_sids", "boston", "columbus"}
        The nodes are the values of the column `id`, or `POLYID` for "columbus".

    Examples
    --------
    >>> import inlavb
    >>> inlavb.Graph(inlavb.datasets.graph_path("columbus"))
    <Graph: 49 nodes, 230 directed links, 1 component, 0 islands>
    """
    graphs = {key: entry.graph for key, entry in CATALOGUE.items() if isinstance(entry, Shipped) and entry.graph}
    name, _ = look_up(name)
    if name not in graphs:
        raise InlavbError(f"The data set {name!r} has no neighbour file. Those that have one are {listing(graphs)}.")
    return _shipped_file(graphs[name])


def _shipped_file(name: str) -> Path:
    here = Path(__file__).resolve().parent
    for folder in (here / "_files", here.parents[1] / "datasets"):  # A wheel's place for them, then a checkout's.
        if (folder / name).is_file():
            return folder / name
    raise InlavbError(f"The data file {name} is missing from {here / '_files'}. Reinstall inlavb.")


def _read_shipped(name: str, entry: Shipped) -> pd.DataFrame:
    table = pd.read_csv(_shipped_file(f"{name}.csv"), dtype=dict.fromkeys(entry.text_columns, str))
    if entry.polygons is None:
        return table
    import geopandas

    from inlavb._crs import crs_of

    polygons = geopandas.read_file(_shipped_file(entry.polygons)).set_index(entry.key).geometry
    geometry = polygons.loc[table[entry.key]].set_crs(crs_of(polygons), allow_override=True)
    return geopandas.GeoDataFrame(table, geometry=geometry.array)


class _AnyClass(dict):
    """rdata's constructors by R class. An object of any other class stays as it is."""

    def get(self, name: str, default: Any = None) -> Any:
        return super().get(name, lambda value, attributes: value)


def _read_downloaded(entry: Downloaded) -> pd.DataFrame:
    import rdata

    path = fetch(f"{entry.r_name}.rda", entry.sha256)
    # The files name no encoding, and one also holds maps in R classes that rdata would warn that it does not know.
    classes = _AnyClass(rdata.conversion.DEFAULT_CLASS_MAP)
    table = rdata.read_rda(path, default_encoding="ascii", constructor_dict=classes)[entry.r_name]
    # The types that read_csv would give: R stores some whole numbers as reals, and rdata makes integers nullable.
    table = table.astype(float).rename(columns=str).reset_index(drop=True)
    return table.astype(dict.fromkeys(table.columns[(table % 1 == 0).all()], "int64"))
