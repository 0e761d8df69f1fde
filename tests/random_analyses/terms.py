"""How each kind of term is simulated. An entry writes its columns under `name`, and returns a `Term`."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
import shapely
from scipy import linalg, signal


class Term(NamedTuple):
    """`effect` is on the rows, in any units. A lag has none, but mixes a Gaussian response's mean and noise."""

    text: str
    effect: np.ndarray | None = None
    mix: Callable = np.add


def autoregression(sheet, shape, lags=None):
    """Stationary along the last axis."""
    lags = lags or [sheet.generator.uniform(-0.3, 0.95)]
    noise = sheet.generator.normal(size=(*shape[:-1], shape[-1] + 100))
    return signal.lfilter([1], np.r_[1, np.negative(lags)], noise)[..., 100:]


def waves(sheet, places, reach):
    """A stationary field with Matérn correlations, as a sum of random cosines."""
    generator = sheet.generator
    frequencies = generator.normal(size=(places.shape[1], 200)) * 2 / reach / np.sqrt(generator.exponential(size=200))
    return np.cos(places @ frequencies + generator.uniform(0, 2 * np.pi, 200)).sum(axis=1)


def neighbours(sheet, count):
    """The adjacency of cells that are laid out in lines, with some corners touching too."""
    width = max(2, round(count**0.5 * sheet.between(0.6, 1.6)))
    line, place = np.divmod(np.arange(count), width)
    down = line[:, None] - line
    across = place[:, None] - place
    corners = (down == 1) & (across == 1) & (sheet.generator.random((count, count)) < 0.5)
    linked = (np.abs(down) + np.abs(across) == 1) | corners | corners.T
    return linked.astype(float)


def give_graph(sheet, name, codes, adjacency):
    graphs = [
        {labels[area]: [labels[other] for other in np.flatnonzero(row)] for area, row in enumerate(adjacency)}
        for labels in sheet.label(name, codes)
    ]
    return sheet.give(name, graphs)


def draw_from(sheet, precision):
    return linalg.solve_triangular(linalg.cholesky(precision), sheet.generator.normal(size=len(precision)))


def independent(sheet, name):
    codes = sheet.assign(sheet.count(5, sheet.rows / 2))
    sheet.label(name, codes)
    return Term(f"(1 | {name})", sheet.generator.normal(size=sheet.rows)[codes])


def slopes(sheet, name):
    codes = sheet.assign(sheet.count(10, sheet.rows / 5))
    sheet.label(name, codes)
    time = sheet.generator.uniform(0, 2, sheet.rows)
    factor = sheet.measure("follow_up", time, move_zero=False)  # The intercepts are the effects at its zero.
    sheet.factors |= dict.fromkeys(["follow_up", f"{name}.sd[follow_up]"], 1 / factor)
    first, second = sheet.generator.normal(size=(2, sheet.rows))[:, codes]
    slope = sheet.generator.uniform(-0.5, 0.5) * first + sheet.between(0.2, 1) * second
    return Term(f"follow_up + (1 + follow_up | {name})", first + slope * time)


def walk(sheet, name, model):
    count = sheet.count(10, 120)
    steps = sheet.assign(count)
    sheet.steps(name, steps)
    path = sheet.generator.normal(size=count)
    for _ in range(int(model[-1])):
        path = path.cumsum()
    return Term(f"f({name}, model={model!r})", path[steps])


def curve(sheet, name):
    """A smooth function of a covariate as recorded, with its close values."""
    values = sheet.generator.beta(sheet.between(1, 3), sheet.between(1, 6), sheet.rows)
    sheet.measure(name, values)
    return Term(f"f({name}, model='rw2')", np.cos(sheet.between(3, 12) * values + sheet.generator.uniform(0, 6)))


def cycle(sheet, name):
    count = sheet.count(7, 40)
    steps = sheet.assign(count)
    sheet.write(name, steps + 1, steps)
    angles = 2 * np.pi * steps / count
    effect = waves(sheet, np.c_[np.cos(angles), np.sin(angles)], 3)
    return Term(f"f({name}, model='rw{sheet.generator.integers(1, 3)}', cyclic=True)", effect)


def seasons(sheet, name):
    period = sheet.count(3, 7)
    cycles = sheet.count(3, 8)
    steps = sheet.assign(period * cycles)
    sheet.steps(name, steps)
    patterns = sheet.generator.normal(size=period) + 0.2 * sheet.generator.normal(size=(cycles, period)).cumsum(axis=0)
    return Term(f"f({name}, model='seasonal', period={period})", patterns.ravel()[steps])


def series(sheet, name, options, lags=None):
    count = sheet.count(20, 150)
    steps = sheet.assign(count)
    sheet.steps(name, steps)
    return Term(f"f({name}, {options})", autoregression(sheet, [count], lags)[steps])


def irregular_series(sheet, name):
    ticks = np.sort(sheet.generator.choice(1000, sheet.count(20, 150), replace=False))
    times = ticks[sheet.assign(len(ticks))]
    sheet.factors[f"{name}.rate"] = 1 / sheet.measure(name, times / 10)
    path = autoregression(sheet, [2000], [1 - 1 / sheet.between(15, 150)])[1000:]
    return Term(f"f({name}, model='ou')", path[times])


def copies(sheet, name, options):
    """A short series for each of some units."""
    length = sheet.count(4, 8)
    units = sheet.count(4, sheet.rows // length)
    unit, step = np.divmod(sheet.assign(units * length), length)
    sheet.label(f"{name}_unit", unit)
    sheet.steps(f"{name}_step", step)
    text = options.format(unit=f"{name}_unit", step=f"{name}_step")
    return Term(f"f({text}, name={name!r})", autoregression(sheet, [units, length])[unit, step])


def areas(sheet, name, model):
    count = sheet.count(12, 120)
    codes = sheet.assign(count)
    adjacency = neighbours(sheet, count)
    effect = draw_from(sheet, np.diag(adjacency.sum(axis=1) + sheet.between(0.02, 2)) - adjacency)
    return Term(f"f({name}, model={model!r}, graph={give_graph(sheet, name, codes, adjacency)})", effect[codes])


def relatives(sheet, name):
    """A precision of the user's own, for sets of siblings."""
    count = sheet.count(15, 60)
    codes = sheet.assign(count)
    parents = sheet.generator.integers(count // 3, size=count)
    precision = np.linalg.inv((np.eye(count) + (parents[:, None] == parents)) / 2)
    tables = [pd.DataFrame(precision, labels, labels) for labels in sheet.label(name, codes)]
    text = f"f({name}, model='generic', precision={sheet.give(name, tables)})"
    return Term(text, draw_from(sheet, precision)[codes])


def surface(sheet, name, options, most):
    count = sheet.count(30, most)
    places = sheet.generator.random((count, 2))
    if sheet.generator.random() < 0.4:  # Most places lie near one of a few others.
        places[6:] = places[sheet.generator.integers(6, size=count - 6)] + (places[6:] - 0.5) / 5
    places = places[sheet.assign(count)]
    factor = sheet.between(1, 1e3)
    for axis, values in zip("xy", places.T):
        sheet.measure(f"{name}_{axis}", 1000 * values, factor=factor)
    sheet.factors[f"{name}.range"] = factor
    return Term(f"f({name}_x, {name}_y, {options}, name={name!r})", waves(sheet, places, sheet.between(0.15, 0.8)))


def plate(sheet, name):
    """A grid with unequal steps, some of whose cells have no row."""
    height, width = sheet.count(5, 12), sheet.count(5, 12)
    cells = sheet.generator.permutation(height * width)[: min(height * width * 9 // 10, sheet.rows)]
    places = np.column_stack(np.divmod(cells[sheet.assign(len(cells))], width)) * [1, sheet.between(0.5, 2)]
    factor = sheet.between(1e-3, 1e3)
    for axis, values in zip("xy", places.T):
        sheet.measure(f"{name}_{axis}", values, factor=factor)
    return Term(f"f({name}_x, {name}_y, model='rw2d', name={name!r})", waves(sheet, places, sheet.between(4, 12)))


def map_units(sheet, name, places):
    """Write places of the unit square. Returns a term's text without its options, and the second record's unit."""
    factor = sheet.between(1, 1e3)
    for axis, values in zip("xy", places.T):
        sheet.write(f"{name}_{axis}", 1000 * values, factor * 1000 * values)
    sheet.factors[f"{name}.range"] = factor
    return f"f({name}_x, {name}_y, model='matern', name={name!r}, {{}})", factor


def scattered(sheet):
    count = sheet.count(30, max(30, sheet.rows / 3))
    return sheet.generator.random((count, 2))[sheet.assign(count)]


def two_shores(sheet, name):
    """Independent fields on the two sides of a wall."""
    places = scattered(sheet)
    east = places[:, 0] > 0.5
    places[:, 0] += 0.05 * east
    text, factor = map_units(sheet, name, places)
    walls = [shapely.box(*unit * np.array([505, -2000, 545, 3000])) for unit in (1, factor)]
    reach = sheet.between(0.3, 0.8)
    effect = np.where(east, waves(sheet, places, reach), waves(sheet, places, reach))
    return Term(text.format(f"barrier={sheet.give(name, walls)}"), effect)


def ridges(sheet, name):
    places = scattered(sheet)
    turned = (places @ [1, 1j]) * np.exp(-1j * sheet.generator.uniform(1, 2))
    stretch = sheet.between(1.5, 2.2)
    effect = waves(sheet, np.c_[turned.real / stretch, turned.imag * stretch], sheet.between(0.5, 0.9))
    return Term(map_units(sheet, name, places)[0].format("anisotropy=True"), effect)


def uneven_surface(sheet, name):
    """Its sd grows with a covariate of the place."""
    places = scattered(sheet)
    depth = places.sum(axis=1)
    sheet.factors[f"{name}.sd:{name}_depth"] = 1 / sheet.measure(f"{name}_depth", depth)
    effect = np.exp(sheet.generator.uniform(-1, 1) * depth) * waves(sheet, places, sheet.between(0.3, 0.8))
    return Term(map_units(sheet, name, places)[0].format(f"sd='~ {name}_depth'"), effect)


def globe(sheet, name):
    """Longitudes run from -180 in one record, and from 0 in the other."""
    east, north = scattered(sheet).T
    longitude, latitude = 2 * np.pi * (east - 0.5), np.arcsin(2 * north - 1)
    sheet.write(f"{name}_x", np.degrees(longitude), np.degrees(longitude) % 360)
    sheet.write(f"{name}_y", np.degrees(latitude), np.degrees(latitude))
    vectors = np.c_[np.cos(latitude) * np.cos(longitude), np.cos(latitude) * np.sin(longitude), np.sin(latitude)]
    text = f"f({name}_x, {name}_y, model='matern', sphere=True, name={name!r})"
    return Term(text, waves(sheet, vectors, sheet.between(0.8, 2)))


def lag(sheet, name, model, on_outcome, on_errors):
    adjacency = neighbours(sheet, sheet.rows)
    weights = adjacency / adjacency.sum(axis=1, keepdims=True)

    def spread(values):
        strength = sheet.generator.uniform(-0.2, 0.7)
        if model.startswith("mess"):
            return linalg.expm(strength * weights) @ values
        return np.linalg.solve(np.eye(sheet.rows) - strength * weights, values)

    def mix(mean, noise):
        total = mean + (spread(noise) if on_errors else noise)
        return spread(total) if on_outcome else total

    graph = give_graph(sheet, name, np.arange(sheet.rows), adjacency)
    return Term(f"f({name}, model={model!r}, graph={graph})", mix=mix)


# A model's own name stands for its plainest use.
TERMS = {
    "iid": independent,
    "slopes": slopes,
    "rw1": partial(walk, model="rw1"),
    "rw2": partial(walk, model="rw2"),
    "curve": curve,
    "cycle": cycle,
    "seasonal": seasons,
    "ar1": partial(series, options="model='ar1'"),
    "ar": partial(series, options="model='ar', order=2", lags=[0.9, -0.4]),
    "ou": irregular_series,
    "replicates": partial(copies, options="{step}, model='ar1', replicate={unit}"),
    "groups": partial(copies, options="{unit}, model='iid', group={step}, group_model='ar1'"),
    **{model: partial(areas, model=model) for model in ("besag", "bym", "bym2", "leroux", "besagproper")},
    "generic": relatives,
    "matern": partial(surface, options="model='matern'", most=300),
    "gp": partial(surface, options="model='gp'", most=90),
    "basis": partial(surface, options="model='basis', rank=15", most=300),
    "rw2d": plate,
    "barrier": two_shores,
    "anisotropy": ridges,
    "varying": uneven_surface,
    "sphere": globe,
}
# These need a Gaussian response, and a formula takes only one.
LAGS = {
    model: partial(lag, model=model, on_outcome=on_outcome, on_errors=on_errors)
    for model, on_outcome, on_errors in [
        ("sar", True, False),
        ("sem", False, True),
        ("sac", True, True),
        ("mess", True, False),
        ("mess_error", False, True),
        ("mess11", True, True),
    ]
}
