"""Time and peak memory at ten times the rows, and on a lattice of 500,000 nodes.

    python benchmarks/scaling.py [rows] [lattice] [--quick]

The models are the large reference cases. Each size runs in a process of its own, after a small fit that loads the
compiled kernels. A time runs from the call to all its tables. The baseline of memory is the peak after the imports and
that small fit, so the memory above it includes the data. The field's size is held fixed as the rows grow, and the
table counts its effects to show it. The steps after the fit are timed in turn, with a prediction for a tenth of the
rows.
"""

import _common as common
import numpy as np
import pandas as pd
from _common import Missing, heading, row

ROWS = {"large_cox": 10_000, "large_crossed": 50_000, "large_spde": 30_000}
COLUMNS = "Rows", "Random effects", "Fit", *common.STEPS, "Peak MB", "Above the baseline", "With the steps"


def crossed_counts(rows, users, items):
    """As the reference's, whose users would grow with the rows. Every level has a row."""
    generator = np.random.default_rng(4)
    user, item = np.arange(rows) % users, generator.permutation(rows) % items
    x = generator.standard_normal(rows)
    eta = 0.3 * x + 0.6 * generator.standard_normal(users)[user] + 0.4 * generator.standard_normal(items)[item]
    return pd.DataFrame({"user": user, "item": item, "x": x, "y": generator.poisson(np.exp(eta))})


def simulate(case, rows, quick):
    if case == "large_crossed":
        return crossed_counts(rows, *((400, 50) if quick else (10_000, 1000)))
    if case == "large_spde":
        return common.simulation(case)(rows, 20 if quick else 100)
    return common.simulation(case)(round(rows**0.5) if case == "large_areal" else rows)


def measure(case, rows, quick):
    common.warm_up(case)
    baseline, data = common.peak_megabytes(), simulate(case, rows, quick)
    seconds, fit = common.timed(lambda: common.tabulated(common.on_input(case, data)))
    peak = common.peak_megabytes()
    steps = common.step_seconds(fit, rows // 10)
    return (
        sum(map(len, fit.random.values())),
        seconds,
        *steps,
        peak,
        peak - baseline,
        common.peak_megabytes() - baseline,
    )


def show(case, rows, options):
    found = common.apart_compiled(options.limit, measure, case, rows, options.quick)
    if isinstance(found, Missing):
        row(case, f"{rows:,}", "", found, width=1 + len(COLUMNS))
        return None
    effects, times, sizes = found[0], found[1:-3], found[-3:]
    row(case, f"{rows:,}", f"{effects:,}", *(f"{time:.2f}" for time in times), *(f"{size:,.0f}" for size in sizes))
    return found[1:]


def tenfold(options):
    heading("Ten times the rows", "Case", *COLUMNS)
    for case, rows in ROWS.items():
        small, large = (show(case, times * (800 if options.quick else rows), options) for times in (1, 10))
        if small and large:
            row(
                case, "growth", "", *(f"{after / before:.1f}×" if before else "" for before, after in zip(small, large))
            )


def lattice(options):
    heading("Poisson counts on a lattice, with BYM2", "Case", *COLUMNS)
    show("large_areal", (40 if options.quick else 708) ** 2, options)


if __name__ == "__main__":
    sections = {"rows": tenfold, "lattice": lattice}
    parser = common.parser_for(__doc__, "small sizes", sections)
    parser.add_argument("--limit", type=float, default=900, help="seconds for one process")
    options = parser.parse_args()
    common.reference_module("inputs")
    for name in options.names or sections:
        sections[name](options)
