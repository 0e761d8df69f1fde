import sys

import numpy as np
import pandas as pd
import pytest

import inlavb
from inlavb import InlavbError
from inlavb.methods import MCMC

pytestmark = pytest.mark.filterwarnings("ignore::inlavb.InlavbWarning")


@pytest.fixture(scope="module")
def arviz():
    return pytest.importorskip("arviz")


@pytest.fixture(scope="module")
def data():
    generator = np.random.default_rng(0)
    frame = pd.DataFrame({"farm": np.tile(list("cabd"), 15), "year": np.repeat([2003, 2001, 2002], 20)})
    frame["draw"] = generator.normal(size=60)
    frame["y"] = 3 * generator.normal(size=(4, 3))[np.arange(60) % 4, frame["year"] - 2001] + generator.normal(size=60)
    return frame.set_axis(frame.index + 100)


def test_coordinates_are_the_users_labels(arviz, data, tmp_path):
    fit = inlavb.fit('y ~ draw + I(year / 2000) + f(farm, model="iid", replicate=year)', data)
    found = fit.to_arviz()
    effects = found.posterior["farm"]
    assert effects.dims == ("chain", "draw", "farm_dim", "year") and effects.shape == (1, 4000, 4, 3)
    for (farm, year), row in fit.random["farm"].iterrows():
        assert effects.sel(farm_dim=farm, year=year).mean() == pytest.approx(row["mean"], abs=0.07 * row["sd"])
    summary = arviz.summary(found, var_names=["draw_", "farm.sd"], kind="stats", round_to=5)
    assert summary["mean"].tolist() == pytest.approx(
        [fit.fixed["mean"]["draw"], fit.hyper["mean"]["farm.sd"]], abs=0.04
    )
    assert found.observed_data["y"].to_series().to_dict() == data["y"].to_dict()
    pytest.importorskip("h5netcdf"), pytest.importorskip("h5py")
    found.to_netcdf(str(tmp_path / "fit.nc"))
    assert arviz.from_netcdf(str(tmp_path / "fit.nc")).posterior["farm"].equals(effects)


def test_mcmc_gives_its_own_chains(arviz, data):
    fit = inlavb.fit("y ~ (1 | farm)", data, method=MCMC(draws=150, warmup=100, chains=3))
    posterior = fit.to_arviz().posterior
    assert posterior["farm"].shape == (3, 150, 4)
    assert float(posterior["Intercept"].mean()) == pytest.approx(fit.fixed["mean"]["Intercept"])
    # Shuffled or interleaved draws would have other diagnostics.
    bulk = float(arviz.ess(posterior["farm.sd"].to_numpy()))
    assert np.isclose(
        np.concatenate([one for key, one in fit.diagnostics.items() if "ess_bulk" in key]), bulk, 0.01
    ).any()
    with pytest.raises(InlavbError, match="its own chains"):
        fit.to_arviz(draws=10)


def test_several_responses_and_correlated_effects(arviz, data):
    fit = inlavb.fit(["y ~ (1 | p | farm)", "draw ~ (1 | p | farm)"], data, method="mfvb")
    posterior = fit.to_arviz(draws=50).posterior
    assert posterior["effect"].to_numpy().tolist() == ["y:Intercept", "draw:Intercept"]
    assert set(posterior.data_vars) == {*fit.fixed.index, *fit.hyper.index, "farm"}


def test_a_missing_arviz_names_the_extra(data, monkeypatch):
    monkeypatch.setitem(sys.modules, "arviz", None)
    with pytest.raises(InlavbError, match=r"inlavb\[arviz\]"):
        inlavb.fit("y ~ 1", data).to_arviz()
