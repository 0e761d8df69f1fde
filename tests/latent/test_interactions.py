"""Constraints that are met by a sparse basis, against dense algebra on the plane of all the constraints."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import scipy.linalg
import scipy.sparse as sparse

import inlavb
from inlavb._build import build_model
from inlavb._inference.conditional.log_posterior import curvature, expand
from inlavb._linalg.subspace import null_basis
from inlavb._results.fit import state_of


def archipelago(side):
    """A square mainland, groups of three and of two islands, and one that is alone."""
    line = sparse.eye_array(side, k=1)
    links = sparse.block_diag([sparse.kronsum(line, line), np.eye(3, k=1), np.eye(2, k=1), np.zeros((1, 1))])
    return inlavb.Graph(sparse.csr_array(links + links.T), labels=range(side * side + 6))


def counts(areas, years, seed=0):
    """A tenth of the cells are missing, and so is all of one area."""
    generator = np.random.default_rng(seed)
    data = pd.MultiIndex.from_product([range(areas), years], names=["area", "year"]).to_frame(index=False)
    data["y"] = generator.poisson(5 * np.exp(0.3 * np.sin(data.area + data.year / 3) + 0.3 * np.cos(data.area)))
    return data[(generator.random(len(data)) > 0.1) & (data.area != 3)].assign(sex=lambda rows: rows.index % 2)


def model_of(term, data, graph):
    formula = f'y ~ f(area, model="bym2", graph=graph, name="map") + f(year, model="rw1", name="time") + {term}'
    by_row = dict.fromkeys(["trials", "exposure", "offset", "weights"])
    return build_model(formula, data, "poisson", by_row, None, "weak", {"graph": graph}).model


@pytest.mark.parametrize(
    ("term", "side", "years"),
    [
        ('f(area, group=year, group_model="rw1")', 4, range(6)),
        ('f(area, group=year, group_model="rw2")', 4, [0, 1, 2, 4, 7, 8]),
        ('f(area, model="besag", graph=graph, group=year, group_model="iid")', 5, range(11)),
        ('f(area, model="besag", graph=graph, group=year, group_model="rw1")', 5, range(11)),
        ('f(area, model="besag", graph=graph, group=year, group_model="rw2")', 3, range(35)),
        ('f(area, model="bym2", graph=graph, group=year, group_model="rw1", replicate=sex)', 4, range(4)),
        ('f(year, model="rw2", replicate=area)', 4, range(7)),
    ],
)
def test_the_gaussian_is_that_on_the_plane_of_all_constraints(term, side, years):
    model = model_of(term, counts(side * side + 6, years), archipelago(side))
    assert model.constraints.basis is not None
    generator = np.random.default_rng(1)
    setting = model.at(model.hypers.initial + generator.normal(0, 0.5, (2, model.hypers.size)))
    values = curvature(setting, expand(model, setting, np.tile(model.start, (2, 1))).expansions)
    gaussian = model.gaussian(setting, values)

    constraints = sparse.block_diag([part.structure.constraints for part in model.components]).toarray()
    assert model.constraints.count == len(constraints)
    plane = scipy.linalg.null_space(constraints)
    precision = plane.T @ model.pattern.matrix(values[1]) @ plane
    covariance = plane @ np.linalg.solve(precision, plane.T)
    assert gaussian.log_determinant[1] == pytest.approx(np.linalg.slogdet(precision)[1], abs=1e-5)
    selected = covariance[model.pattern.rows, model.pattern.columns]
    np.testing.assert_allclose(gaussian.selected_covariance()[1], selected, atol=1e-7)
    right = generator.standard_normal((2, model.size, 9))
    np.testing.assert_allclose(gaussian.solve(right)[1], covariance @ right[1], atol=1e-6)
    vectors = np.ascontiguousarray(right[:, :, 0])
    np.testing.assert_allclose(gaussian.colour(gaussian.whiten(vectors))[1], covariance @ vectors[1], atol=1e-6)
    draws = gaussian.colour(generator.standard_normal((2, gaussian.noise_size)))
    np.testing.assert_allclose(draws @ constraints.T, 0, atol=1e-7)


@pytest.mark.parametrize("order", [1, 2])
@pytest.mark.parametrize("size", [3, 32, 33, 700])
def test_a_null_basis_is_sparse_and_well_conditioned(order, size):
    rows = np.vander(np.linspace(-1, 1, size), order, increasing=True).T
    basis = null_basis(rows).toarray()
    assert basis.shape == (size, size - order)
    np.testing.assert_allclose(rows @ basis, 0, atol=1e-12)
    assert np.linalg.cond(basis) < 300
    assert np.count_nonzero(basis, axis=1).max() <= 12


MAIN = 'y ~ f(area, model="bym2", graph=graph, name="map") + f(year, model="rw1")'
HELD = {"map.sd": 0.3, "map.phi": 0.5, "year.sd": 0.2, "both.sd": 0.15, "gaussian.sd": 1.0}


def interaction(model, walk):
    return (
        f'f(area, model="{model}", {"graph=graph, " * (model != "iid")}group=year, group_model="{walk}", name="both")'
    )


@pytest.mark.parametrize(("model", "walk"), [("besag", "rw1"), ("iid", "rw2")])
@pytest.mark.filterwarnings("ignore:Term .map. sums to zero in each component")  # The held sds are too small.
def test_tables_and_forecasts_are_those_of_dense_constraints(model, walk, monkeypatch, tmp_path):
    graph, data = archipelago(4), counts(22, range(6))
    formula = f"{MAIN} + {interaction(model, walk)}"
    priors = {name: inlavb.priors.Fixed(value) for name, value in HELD.items()}
    areas = [0, 3, 17, 21]
    new = pd.DataFrame({"area": areas * 4, "year": np.repeat([-1, 2, 6, 8], 4)})
    inlavb.fit(formula, data, priors=priors).save(tmp_path / "fit")
    fit = inlavb.load(tmp_path / "fit")
    predicted = fit.predict(new, "link")

    monkeypatch.setattr("inlavb.latent._kronecker.repeated_constraints", lambda outer, inner: None)
    monkeypatch.setattr("inlavb.latent._kronecker.as_innovations", lambda projection, fitted: projection)
    dense = inlavb.fit(formula, data, priors=priors)
    assert state_of(dense).posterior.model.constraints.basis is None and len(graph.labels) == 22
    assert state_of(fit).posterior.log_evidence == pytest.approx(state_of(dense).posterior.log_evidence, abs=1e-6)
    pd.testing.assert_frame_equal(fit.random["both"], dense.random["both"], atol=1e-6)
    pd.testing.assert_frame_equal(predicted, dense.predict(new, "link"), atol=1e-6)


def test_a_missing_main_effect_draws_a_warning():
    graph, data = archipelago(3), counts(15, range(4))
    data["county"] = data.area.map("c{}".format)
    term = interaction("besag", "rw1")
    by_row = dict.fromkeys(["trials", "exposure", "offset", "weights"])

    def notes(formula):
        return build_model(formula, data, "poisson", by_row, None, "weak", {"graph": graph}).notes

    with pytest.warns(inlavb.InlavbWarning, match="no main effect for 'area'"):
        notes(f"y ~ C(year) + {term}")
    with pytest.warns(inlavb.InlavbWarning, match="no main effect for 'year'"):
        notes(f"y ~ (1 | area) + {term}")
    for main in ("C(area) + C(year)", "county + f(year)", "f(county) + year"):
        assert not any("main effect" in note for note in notes(f"y ~ {main} + {term}"))
    assert any("no main effect for 'year'" in note for note in notes(f"y ~ {interaction('besag', 'ar1')}"))


@pytest.mark.parametrize(("model", "side"), [("besag", 3), ("iid", 21)])
def test_r_inla_leaves_each_area_its_level(model, side, tmp_path):
    """The larger map has too many flat directions to search, and an area without events."""
    graph, data = archipelago(side), counts(side * side + 6, range(4))
    data["y"] *= np.where(data.area == 5, 0, 1 + 9 * (data.area == 7)) if side > 3 else 1 + 9 * (data.area == 7)
    data = data[data.area != 3] if model == "iid" else pd.concat([data, data[data.area == 2].assign(area=3)])
    priors = {name: inlavb.priors.Fixed(value) for name, value in HELD.items() if name != "gaussian.sd"}
    formula = f"{MAIN} + {interaction(model, 'rw1')}"
    fit = inlavb.fit(formula, data, "poisson", defaults="r-inla", priors=priors, method="laplace")
    levels = fit.random["both"]["mean"].unstack().mean(axis=1)
    assert levels[7] - levels.median() > 1.5 and len(graph.labels) >= len(levels)
    fit.save(tmp_path / "fit")
    pd.testing.assert_frame_equal(inlavb.load(tmp_path / "fit").fitted, fit.fitted)


def test_a_model_too_large_for_memory_is_refused_before_it_is_ordered(monkeypatch):
    monkeypatch.setenv("INLAVB_MEMORY_GB", "0.01")
    monkeypatch.setattr("inlavb._model.model.Pattern", None)
    with pytest.raises(inlavb.InlavbError, match=r"needs over .* 'both', with 8,120 nodes"):
        model_of(interaction("besag", "rw1"), counts(406, range(20)), archipelago(20))


def test_a_fit_of_the_first_release_keeps_the_sums_that_r_inla_lacks(tmp_path):
    released = inlavb.load(Path(__file__).parents[1] / "fixtures" / "format_1_interaction.inlavb")
    released.save(tmp_path / "again")
    for fit in (released, inlavb.load(tmp_path / "again")):
        predicted = fit.predict(pd.DataFrame({"area": [0, 7], "year": [2, 5]}), "link")[["mean", "sd"]]
        np.testing.assert_allclose(predicted, [[3.169169459, 0.120759277], [3.217754372, 0.23104252]], atol=1e-8)
        np.testing.assert_allclose(fit.random["both"]["mean"].unstack().sum(axis=1), 0, atol=1e-9)
