"""The search and the integration for dear points, against the usual ones on models where both run."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import inlavb
from inlavb._inference.conditional.laplace import Laplace
from inlavb._inference.hyper.scoring import informed
from inlavb._inference.thresholds import DEFAULT
from inlavb._results.fit import state_of

FORMULA = 'y ~ x + f(area, name="map") + f(year, model="rw1") + f(area, group=year, group_model="rw1", name="both")'


@pytest.fixture
def all_dear(monkeypatch):
    return lambda: monkeypatch.setattr(
        "inlavb._inference.hyper.search.DEFAULT", replace(DEFAULT, dear_point=0, dear_draw=0)
    )


def panel(family):
    generator = np.random.default_rng(3)
    data = pd.MultiIndex.from_product([range(40), range(12)], names=["area", "year"]).to_frame(index=False)
    data["x"] = generator.standard_normal(len(data))
    walks = np.cumsum(generator.normal(0, 0.15, (40, 12)), axis=1).ravel()
    eta = 2.5 + 0.2 * data.x + generator.normal(0, 0.4, 40)[data.area] + 0.3 * np.sin(data.year / 2) + walks
    return data.assign(y=generator.poisson(np.exp(eta)) if family == "poisson" else generator.normal(eta, 0.2))


@pytest.mark.parametrize("family", ["poisson", "gaussian"])
def test_few_points_give_the_usual_rules_posterior(family, all_dear, monkeypatch):
    monkeypatch.setattr(
        "inlavb._inference.hyper.choose_rule.DEFAULT", replace(DEFAULT, surface_size=0, kriged_point=np.inf)
    )
    # Both then take the same approximation of the field.
    monkeypatch.setattr("inlavb._inference.automatic.DEFAULT", replace(DEFAULT, spot_work=0))
    usual = inlavb.fit(FORMULA, panel(family), family)
    assert "kriged" not in state_of(usual).posterior.description
    all_dear()
    monkeypatch.setattr("inlavb._inference.hyper.choose_rule.DEFAULT", replace(DEFAULT, kriged_point=0))
    monkeypatch.setattr("inlavb._inference.hyper.surface.explore.tolerance", lambda work: np.inf)
    monkeypatch.setattr("inlavb._inference.hyper.surface.explore._SPARE_WORK", 0)
    few = inlavb.fit(FORMULA, panel(family), family)
    assert "kriged" in state_of(few).posterior.description
    assert len(state_of(few).posterior.integration.points) < 30
    columns = ["mean", "q0.025", "q0.5", "q0.975"]
    for exact, found in zip(*([fit.fixed, fit.hyper, fit.fitted, *fit.random.values()] for fit in (usual, few))):
        assert (found[columns] - exact[columns]).div(exact.sd, axis=0).abs().max(axis=None) < 0.15
    assert state_of(few).posterior.log_evidence == pytest.approx(state_of(usual).posterior.log_evidence, abs=0.1)


def test_the_usual_search_and_rule_take_over_where_these_give_up(all_dear, monkeypatch):
    formula, data = 'y ~ x + f(area) + f(year, model="rw1")', panel("poisson")
    usual = inlavb.fit(formula, data, "poisson")
    all_dear()
    monkeypatch.setattr("inlavb._inference.hyper.scoring._MOST_STEPS", 1)
    monkeypatch.setattr("inlavb._inference.hyper.surface.explore.DEFAULT", replace(DEFAULT, too_irregular=0))
    fit = inlavb.fit(formula, data, "poisson")
    assert "lattice" in state_of(fit).posterior.description
    assert (fit.hyper - usual.hyper).div(usual.hyper.sd, axis=0).abs().max(axis=None) < 0.05


def test_the_information_is_the_average_of_a_gaussian_models():
    """½ yᵀP V′ⱼ P V′ₖ P y, from the dense covariance V of the response."""
    data = panel("gaussian").head(96)
    priors = {name: inlavb.priors.Normal(0, 1e3, scale="internal") for name in ("year.sd", "year.rho", "area.sd")}
    priors |= {"gaussian.sd": inlavb.priors.Normal(0, 1e3, scale="internal")}
    fit = inlavb.fit('y ~ 0 + f(year, model="ar1") + f(area)', data, priors=priors, method="laplace")
    model = state_of(fit).posterior.model
    theta = model.hypers.initial + 0.3

    def covariance(theta):
        values = {hyper.name: hyper.value(theta[None, model.hypers.places[hyper.name]]) for hyper in model.hypers.free}
        lags = np.abs(np.subtract.outer(data.year.to_numpy(), data.year.to_numpy()))
        same = np.equal.outer(data.area.to_numpy(), data.area.to_numpy())
        in_time = values["year.sd"] ** 2 * values["year.rho"] ** lags
        return in_time + values["area.sd"] ** 2 * same + values["gaussian.sd"] ** 2 * np.eye(len(data))

    inverse = np.linalg.inv(covariance(theta))
    slopes = [(covariance(theta + step) - covariance(theta - step)) / 2e-5 for step in 1e-5 * np.eye(4)]
    moves = np.array(slopes) @ inverse @ data.y.to_numpy()
    (point,) = informed(Laplace(model))(theta[None], None)
    np.testing.assert_allclose(point.information, moves @ inverse @ moves.T / 2, rtol=1e-3, atol=1e-2)
