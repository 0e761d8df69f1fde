"""rw2d, against a bending energy that is summed cell by cell."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from latent_checks import batch, check_structure, predicted_covariance

import inlavb
from inlavb import priors
from inlavb.latent._base import Rows
from inlavb.latent._compose import build_effect
from inlavb.latent._thin_plate import ThinPlate
from inlavb.priors._defaults import Defaults

SURFACE = 'y ~ f(u, v, model="rw2d")'


def energy(height, width, down, across):
    """Each stencil's square, times the area of a cell."""
    stencils = [
        (1, down**2, {(0, 0): 1, (1, 0): -2, (2, 0): 1}),
        (2, down * across, {(0, 0): 1, (1, 0): -1, (0, 1): -1, (1, 1): 1}),
        (1, across**2, {(0, 0): 1, (0, 1): -2, (0, 2): 1}),
    ]
    matrix = np.zeros((height * width,) * 2)
    for row, column in np.ndindex(height, width):
        for weight, length, stencil in stencils:
            if all(row + i < height and column + j < width for i, j in stencil):
                vector = np.zeros((height, width))
                for (i, j), value in stencil.items():
                    vector[row + i, column + j] = value / length
                matrix += weight * down * across * np.outer(vector, vector)
    return matrix


def scaling(matrix):
    return np.exp(np.log(np.diag(np.linalg.pinv(matrix, 1e-11))).mean())


def grid(height=5, width=7, down=2.0, across=0.5):
    u, v = np.indices((height, width)).reshape(2, -1)
    noise = np.random.default_rng(0).normal(0, 0.2, len(u))
    return pd.DataFrame({"u": 10 + down * u, "v": across * v - 1, "y": np.sin(u) * np.cos(v / 2) + noise})


def rows_of(cells):
    return Rows([cells["u"], cells["v"]])


def build(cells, **options):
    return build_effect(ThinPlate, "space", rows_of(cells), rows_of(cells), Defaults(False), options)


@pytest.mark.parametrize("scale", [True, False])
def test_the_precision_is_the_bending_energy_with_absent_cells_and_lines_kept(scale):
    cells = grid()
    effect = build(cells[(cells.u != 14) & (cells.index % 4 != 1)].iloc[::-1], scale=scale)
    matrix = energy(5, 7, 2.0, 0.5)
    check_structure(effect.structure, batch(sd=0.7), matrix * (scaling(matrix) if scale else 1) / 0.49)
    assert effect.tables[""].labels.tolist() == list(zip(cells.u, cells.v))
    assert effect.structure.rank == 35 - 3


def test_new_cells_follow_the_larger_plate():
    effect = build(grid())
    new = pd.DataFrame({"u": [8.0, 12.0], "v": [2.5, 3.0]})
    larger = energy(6, 9, 2.0, 0.5) * scaling(energy(5, 7, 2.0, 0.5))
    outside = np.ones((6, 9), bool)
    outside[1:, :7] = False
    outside = outside.ravel()
    own = np.linalg.inv(larger[outside][:, outside])
    slopes = -own @ larger[outside][:, ~outside]
    joint = own + slopes @ np.linalg.pinv(effect.structure.matrix(batch(sd=1)).toarray(), 1e-11) @ slopes.T
    places = np.searchsorted(np.flatnonzero(outside), [7, 2 * 9 + 8])
    found = predicted_covariance(effect, rows_of(new), batch(sd=1))
    np.testing.assert_allclose(found, joint[places][:, places], rtol=1e-6)


def test_the_posterior_is_the_penalised_spline_and_a_plane_passes_through():
    cells = grid()
    seen = (cells.index % 5 != 2) | (cells.u == 10)
    held = {"space.sd": priors.Fixed(0.8), "gaussian.sd": priors.Fixed(0.2)}
    matrix = energy(5, 7, 2.0, 0.5)
    covariance = np.linalg.inv(np.diag(seen / 0.04) + matrix * scaling(matrix) / 0.64)
    plane = 3 * cells.u - 5 * cells.v
    found = inlavb.fit(SURFACE, cells.assign(y=cells.y + plane)[seen], priors=held).predict(cells)
    np.testing.assert_allclose(found["mean"] - plane, covariance @ (seen * cells.y / 0.04), atol=1e-6)
    np.testing.assert_allclose(found["sd"], np.sqrt(np.diag(covariance)), rtol=1e-5)


@pytest.mark.parametrize("option", ["replicate=g", "group=g, group_model='ar1'", "by=w"])
def test_copies_are_predicted_drawn_and_saved(option, tmp_path):
    data = pd.concat([grid().assign(g=g, w=1 + g / 2) for g in range(3)], ignore_index=True)
    data["y"] += np.random.default_rng(1).normal(0, 0.1, len(data))
    data.loc[len(data)] = {"u": 20, "v": 0, "g": 1, "w": 1}
    fit = inlavb.fit(f'y ~ f(u, v, model="rw2d", {option})', data, method="laplace")
    assert np.corrcoef(fit.fitted["mean"][:-1], data.y[:-1])[0, 1] > 0.9
    assert len(fit.random["space"]) == (36 if "by" in option else 106)
    panels = np.ravel(fit.plot("space"))
    assert len(panels) == (1 if "by" in option else 3) and panels[0].get_xlabel() == "u"
    fit.plot()
    plt.close("all")
    fit.save(tmp_path / "fit")
    pd.testing.assert_frame_equal(inlavb.load(tmp_path / "fit").predict(data), fit.predict(data), atol=1e-6)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"u": lambda cells: np.sqrt(cells.u) ** np.pi}, "even spacing"),
        ({"u": lambda cells: cells.u.where(cells.index > 0, 1e6)}, "stray values"),
        ({"u": 1}, "one value"),
        ({"u": lambda cells: cells.u * 1e4}, "like units"),
    ],
)
def test_bad_grids_are_named(change, message):
    with pytest.raises(inlavb.InlavbError, match=message):
        inlavb.fit(SURFACE, grid().assign(**change))


def test_a_place_between_the_lines_is_named():
    with pytest.raises(inlavb.InlavbError, match=r"'u' lies between .* row 0"):
        build(grid()).project(rows_of(pd.DataFrame({"u": [11.0], "v": [0.0]})))
