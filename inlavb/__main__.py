"""`python -m inlavb`: fit a disease map to shipped data, print the summary and save the map."""

import argparse
import gc

import inlavb
from inlavb._errors import printable


def _main() -> None:
    parser = argparse.ArgumentParser(prog="python -m inlavb", description=__doc__)
    parser.add_argument("figure", nargs="?", default="sids_map.png", help="where to save the map")
    path = parser.parse_args().figure

    gc.disable()  # Most of this short run is imports, which the collector only slows.
    counties = inlavb.datasets.load("nc_sids")
    formula = 'SID74 ~ I(NWBIR74 / BIR74) + f(id, model="bym2", name="county")'
    fit = inlavb.fit(formula, counties, family="poisson", exposure="BIR74")
    print(fit)

    from matplotlib.figure import Figure  # Not pyplot, which would look for a display.

    figure = Figure(figsize=(9, 3.6), layout="constrained")
    fit.plot("county", ax=figure.subplots())
    try:
        figure.savefig(path, dpi=120)
    except (OSError, ValueError) as error:
        parser.error(f"the map could not be saved as {path}: {error}")
    print(f"\nSaved the map of the county effects as {printable(path)}")
    gc.freeze()  # Python would otherwise search all those modules for garbage as it exits.


if __name__ == "__main__":
    _main()
