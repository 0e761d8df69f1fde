"""What each data set is, who made it, and which files hold it."""

from dataclasses import dataclass

from inlavb._errors import InlavbError, suggestion


@dataclass(frozen=True)
class Shipped:
    """A set inside the package: the table `<name>.csv`, and perhaps polygons that join it on `key` and a graph."""

    description: str
    licence: str
    credit: str
    polygons: str | None = None
    graph: str | None = None
    key: str = "id"
    text_columns: tuple[str, ...] = ()


@dataclass(frozen=True)
class Downloaded:
    """A set that R-INLA's repository holds as the data frame `r_name` in the file `<r_name>.rda`."""

    description: str
    licence: str
    credit: str
    r_name: str
    sha256: str


_CC0, _LGPL, _MIT = "CC0-1.0", "LGPL-2.0-or-later", "MIT"

CATALOGUE: dict[str, Shipped | Downloaded] = {
    "nc_sids": Shipped(
        "Sudden infant deaths in the counties of North Carolina, 1974-84",
        _CC0,
        "Cressie and Read (1985); Cressie and Chan (1989); R package spData",
        polygons="nc_sids.gpkg",
        graph="nc_cr85.gal",
        text_columns=("FIPS",),
    ),
    "nc_simulated": Shipped(
        "Simulated deaths by age, sex and year in the counties of nc_sids",
        _CC0,
        "Simulated for inlavb; no count is real",
    ),
    "boston": Shipped(
        "House values in the census tracts of Boston, 1970",
        _CC0,
        "Harrison and Rubinfeld (1978); Gilley and Pace (1996); Bivand (2017); R package spData",
        polygons="boston_tracts.gpkg",
        graph="boston_soi.gal",
    ),
    "columbus": Shipped(
        "Crime in the neighbourhoods of Columbus, Ohio, 1980",
        _CC0,
        "Anselin (1988); R package spData",
        polygons="columbus.gpkg",
        graph="columbus.gal",
        key="POLYID",
    ),
    "veteran": Shipped(
        "Survival in the Veterans Administration lung cancer trial",
        _LGPL,
        "Kalbfleisch and Prentice (1980); R package survival",
    ),
    "lung": Shipped(
        "Survival with advanced lung cancer, North Central Cancer Treatment Group",
        _LGPL,
        "Loprinzi and others (1994); R package survival",
    ),
    "kidney": Shipped(
        "Two times to catheter infection for each of 38 kidney patients",
        _LGPL,
        "McGilchrist and Aisbett (1991); R package survival",
    ),
    "pbc": Shipped(
        "Survival with primary biliary cirrhosis, Mayo Clinic",
        _LGPL,
        "Therneau and Grambsch (2000); R package survival",
    ),
    "pbcseq": Shipped(
        "Repeated visits of the 312 randomised patients of pbc",
        _LGPL,
        "Murtaugh and others (1994); R package survival",
    ),
    "tokyo": Downloaded(
        "Rain in Tokyo on each calendar day, 1983-84",
        _MIT,
        "Kitagawa (1987); R-INLA",
        r_name="Tokyo",
        sha256="5accb84cb516a96204d06fad45a3183eb8f8b779490260ee1ca3ca487442904c",
    ),
    "leuk": Downloaded(
        "Survival with acute myeloid leukaemia in north-west England",
        _MIT,
        "Henderson, Shimakura and Gorst (2002); R-INLA",
        r_name="Leuk",
        sha256="3faef561ef4b029dadc6a642c8af154287f5c9a294a483cec2b27e2b53ff91da",
    ),
    "scotland": Downloaded(
        "Lip cancer in the districts of Scotland, 1975-80",
        _MIT,
        "Clayton and Kaldor (1987); Breslow and Clayton (1993); R-INLA",
        r_name="Scotland",
        sha256="b9bf6cee4f37008589d3fd95b56a318d4bdc68c52afd306c863fbec1a09cf2f6",
    ),
}


def look_up(name: str) -> tuple[str, Shipped | Downloaded]:
    """The set's own name and its entry. Case is ignored, since R-INLA's users know `Tokyo` and `Leuk`."""
    folded = str(name).casefold()
    if folded not in CATALOGUE:
        raise InlavbError(f"There is no data set {name!r}. {suggestion(name, CATALOGUE)}")
    return folded, CATALOGUE[folded]
