"""A loaded fit is the fit that was saved."""

import copy
import pickle
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from scipy.special import expit  # noqa: F401

import inlavb
from inlavb import InlavbError, families, load, methods
from inlavb import priors as p

pytestmark = pytest.mark.filterwarnings("ignore::inlavb.InlavbWarning")


def simulated(rows=60):
    generator = np.random.default_rng(0)
    data = pd.DataFrame({name: generator.random(rows) for name in ("x", "east", "north")})
    data = data.assign(t=np.arange(rows) % 12, g=np.array(list("abcde"))[np.arange(rows) % 5], n=20)
    eta = data["x"] + np.sin(data["t"] / 2) + np.sin(4 * data["east"])
    data["y"], data["count"] = eta + generator.normal(size=rows) / 3, generator.binomial(20, 1 / (1 + np.exp(-eta)))
    data["time"], data["event"] = generator.exponential(np.exp(-eta)), generator.random(rows) < 0.8
    return data


def equal(one, other):
    pd.testing.assert_frame_equal(pd.DataFrame(one), pd.DataFrame(other), check_exact=True)


def state(posterior):
    """Its plain attributes, caches apart. One that a method gains, and the format lacks, shows up here."""
    plain = (bool, int, float, str, np.generic, np.ndarray)
    return [
        {name: one for name, one in vars(owner).items() if isinstance(one, plain) and not hasattr(type(owner), name)}
        for owner in (posterior, getattr(posterior, "integration", posterior))
    ]


def figures(fit):
    return {key: one.to_dict() if isinstance(one, pd.DataFrame) else one for key, one in fit.diagnostics.items()}


def assert_same(loaded, fit, data, response=None):
    assert repr(loaded) == repr(fit)
    np.testing.assert_equal(state(loaded._posterior), state(fit._posterior))
    equal(loaded.tidy(), fit.tidy())
    equal(loaded.fitted, fit.fitted)
    equal(loaded.sample(20), fit.sample(20))
    equal(loaded.predict(data, response=response), fit.predict(data, response=response))
    assert repr(loaded.criteria) == repr(fit.criteria)
    np.testing.assert_equal(figures(loaded), figures(fit))
    for name in [*fit.fixed.index[:1], *fit.hyper.index]:
        assert loaded.marginal(name).hpd() == fit.marginal(name).hpd()


def reloaded(fit, folder, **options):
    fit.save(folder / "fit.inlavb")
    return load(folder / "fit.inlavb", **options)


CASES = {
    "no hyperparameters": ("count ~ scale(x) + C(g, contr.sum) + offset(np.log(n))", {"family": "poisson"}),
    "transforms": ("y ~ 0 + bs(x, knots=knots) + expit(east) + per_row + f(t, model='rw2', cyclic=True)", {}),
    "propagation": ("event ~ x + (1 | g)", {"family": families.Binomial(link="probit")}),
    "by row": ("count ~ f(t, model='ar1', by=x)", {"family": "binomial", "trials": "n", "weights": np.r_[1:2:60j]}),
    "family column": ("y ~ x + (1 | g:n)", {"family": families.Gaussian(weights=np.r_[1:2:60j])}),
    "held": ("y ~ x + f(t, model='rw1', group=g)", {"priors": {"x": p.Fixed(1), "t.group_rho": p.Fixed(0.3)}}),
    "r-inla": ("count ~ f(t, model='rw1')", {"family": "poisson", "exposure": 20, "defaults": "r-inla"}),
    "ordinal": ("np.digitize(y, knots) ~ x", {"family": "ordinal"}),
    "generic": ("y ~ f(t, model='generic', precision=precision, constraints=np.ones((1, 12)))", {}),
    "gp": ("y ~ f(east, north, model='gp', nu=1.5)", {"priors": {"space.range": p.Fixed(0.5)}}),
    "basis": ("y ~ f(east, north, model='basis', rank=6)", {}),
    "given basis": ("y ~ f(t, model='basis', basis=np.vander(np.arange(12) / 12, 3))", {}),
    "vbc": ("count ~ (1 | t)", {"family": "poisson", "method": methods.VBC(correct=["Intercept"])}),
    "infvb": ("y ~ (1 | t)", {"method": "infvb"}),
    "mfvb": ("y ~ x + (1 + x | t)", {"method": "mfvb"}),
    "sivi": ("count ~ x", {"family": "nbinomial", "method": methods.SIVI(hidden=(4,), mixing_draws=10, tolerance=0.2)}),
    "mcmc": ("y ~ (1 | t)", {"method": methods.MCMC(draws=60, warmup=40, chains=2)}),
}


@pytest.mark.parametrize("case", CASES)
def test_a_loaded_fit_gives_the_same_numbers(case, tmp_path):
    data, (formula, options) = simulated(), CASES[case]
    knots, per_row, precision = [0.3, 0.6], np.cos(np.arange(60)), sparse.eye_array(12) * 2  # noqa: F841
    fit = inlavb.fit(formula, data, **options)
    loaded, new = reloaded(fit, tmp_path), data.head(7).assign(x=0.45, per_row=0.1)
    assert_same(loaded, fit, new)
    equal(loaded.criteria.cpo, fit.criteria.cpo)
    equal(reloaded(loaded, tmp_path).predict(new), fit.predict(new))


@pytest.mark.parametrize(
    ("formula", "family"),
    [
        ("count ~ x + f(t, model='rw2') + (1 | g)", "nbinomial"),
        ("y ~ x + f(t, model='ar1')", "gaussian"),
        ("y ~ x + (1 | g)", "student"),
        ("y ~ x + f(unit, model='sar', graph=ring)", "gaussian"),
        # Not the default, whose pilot would be rebuilt too, and so give another model in the last digits.
        ("Surv(time, event) ~ x + (1 | g)", families.CoxPH(intervals=8)),
    ],
)
def test_the_rebuilt_precisions_of_a_large_model_are_the_kept_ones(formula, family, tmp_path, monkeypatch):
    data = simulated().assign(unit=np.arange(60))
    ring = np.roll(np.eye(60), 1, axis=1) + np.roll(np.eye(60), -1, axis=1)  # noqa: F841
    kept = inlavb.fit(formula, data, family, method="vbc")
    monkeypatch.setattr("inlavb._inference.conditional.laplace._MANY_ENTRIES", 0)
    fit = inlavb.fit(formula, data, family, method="vbc")
    loaded = reloaded(fit, tmp_path)
    for ours, stored, wanted in zip(*(one._posterior.integration.points for one in (fit, loaded, kept)), strict=True):
        assert not ours.precision.size
        np.testing.assert_allclose(stored.precision, wanted.precision, rtol=1e-10, atol=1e-10)
    equal(loaded.sample(20), fit.sample(20))
    np.testing.assert_allclose(fit.sample(20), kept.sample(20), atol=1e-7)


def test_a_cox_fit_keeps_its_cuts_and_curves(tmp_path, monkeypatch):
    data = simulated().assign(arm=lambda frame: frame["t"] % 2)
    fit = inlavb.fit("Surv(time, event) ~ x", data, families.CoxPH(strata="arm"))
    fit.save(tmp_path / "fit")
    edges = families.CoxPH._edges  # A later release might choose other cuts.
    monkeypatch.setattr(families.CoxPH, "_edges", lambda own, *rest: np.delete(edges(own, *rest), [1, 2]))
    loaded = load(tmp_path / "fit")
    assert_same(loaded, fit, data.head())
    equal(loaded.survival(data.head(2), [0.1, 0.5]), fit.survival(data.head(2), [0.1, 0.5]))


def test_automatic_meshes_and_bases_are_not_built_again(tmp_path, monkeypatch):
    counties = inlavb.datasets.load("nc_sids").iloc[:40]
    for term in (
        'f(space, model="matern", max_edge=90)',
        'f(space, model="basis", rank=5)',
        'f(id, model="basis", kind="moran", rank=5)',
    ):
        fit = inlavb.fit(f"SID74 ~ {term}", counties, "poisson", exposure="BIR74", method="laplace")
        fit.save(tmp_path / "fit")
        with monkeypatch.context() as patch:
            for name in (
                "latent._matern_ground.default_mesh",
                "latent._basis.default_mesh",
                "latent._basis.basis_functions",
            ):
                patch.setattr(f"inlavb.{name}", None)
            assert_same(load(tmp_path / "fit"), fit, counties.head().to_crs(32119))


@pytest.mark.parametrize(
    "term",
    [
        'f(POLYID, model="sar", durbin=["INC"])',
        'f(POLYID, model="sac", error_graph=inlavb.Graph.nearest(areas, 3, "POLYID"))',
        'f(POLYID, model="sem", error_graph=areas)',
    ],
)
def test_lag_fits_keep_their_impacts(term, tmp_path):
    areas = inlavb.datasets.load("columbus")
    fit = inlavb.fit(f"CRIME ~ INC + {term}", areas)
    loaded = reloaded(fit, tmp_path)
    assert_same(loaded, fit, areas)
    equal(loaded.impacts(), fit.impacts())


def test_a_joint_model_on_two_frames(tmp_path):
    visits = simulated().assign(id=np.arange(60) // 3)
    subjects = visits.drop_duplicates("id")
    formulas = {"marker": "y ~ x + (1 | id)", "death": 'Surv(time, event) ~ shared("marker:id")'}
    fit = inlavb.fit(formulas, [visits, subjects], ["gaussian", "exponential"], method="laplace")
    assert_same(reloaded(fit, tmp_path), fit, subjects.head(), "death")
    fit = inlavb.fit(
        ["y ~ (1 | p | t)", "count ~ (1 | p | t)"], visits, ["gaussian", "binomial"], trials="n", method="mfvb"
    )
    assert_same(reloaded(fit, tmp_path), fit, visits.head(), "count")


def test_a_messy_frame_keeps_its_rows_and_types(tmp_path):
    data = simulated().rename(columns={"x": "dose (mg)", "east": "east.km"}).drop(columns="event")
    data["day"] = pd.Timestamp("2021-03-22", tz="Europe/Paris") + pd.to_timedelta(data["t"], unit="D")
    data["g"], data["t"] = pd.Categorical(data["g"], list("edcbaz")), data["t"].astype("Int64")
    data.loc[3, "y"] = np.nan
    data = data.reindex([*range(30), -1, *range(30, 60)])
    data.index = pd.MultiIndex.from_arrays([np.arange(61) % 7, ["é"] * 61], names=["farm", None])
    fit = inlavb.fit("y ~ `dose (mg)` + east.km + g + f(day, model='rw1') + (1 | farm)", data.dropna(how="all"))
    assert_same(reloaded(fit, tmp_path), fit, data.head())
    for formula in ("y ~ g + f(day, model='ou')", "y ~ 1"):
        fit = inlavb.fit(formula, data)
        assert_same(reloaded(fit, tmp_path), fit, data.head())


def test_a_fresh_process_needs_no_data_graph_file_or_variables(tmp_path):
    path = tmp_path / "ring.gal"
    path.write_text("12\n" + "".join(f"{node} 2\n{(node - 1) % 12} {(node + 1) % 12}\n" for node in range(12)))
    power = 2  # noqa: F841
    formula = "count ~ np.power(x, power) + f(t, model='bym2', graph=path)"
    fit = inlavb.fit(formula, simulated(), "binomial", trials="n")
    path.unlink()
    fit.save(tmp_path / "fit")
    code = (
        "from inlavb import load; import pandas as pd, inlavb._inference.parallel.runner as runner;"
        "runner.Runner.evaluate = None; fit = load('fit');"
        "print(fit.predict(pd.DataFrame({'x': [0.5], 't': [3]})).values.tolist(), fit.sample(2).values.tolist())"
    )
    printed = subprocess.run([sys.executable, "-c", code], cwd=tmp_path, capture_output=True, text=True)
    expected = fit.predict(pd.DataFrame({"x": [0.5], "t": [3]})).values.tolist(), fit.sample(2).values.tolist()
    assert printed.stdout.strip() == " ".join(map(str, expected)), printed.stderr


def bend(x):
    return np.abs(x - 0.5)


class Rayleigh(families.Family):
    name, link = "rayleigh", "log"

    def log_density(self, response, eta, values):
        return np.log(response.y) - 2 * eta - response.y**2 * np.exp(-2 * eta) / 2


def test_own_functions_and_classes_come_from_the_context(tmp_path):
    data = simulated()
    fit = inlavb.fit("time ~ bend(x)", data, Rayleigh())
    with pytest.raises(InlavbError, match=r"'Rayleigh' \(a Rayleigh object\) and 'bend' \(a function\).*context="):
        reloaded(fit, tmp_path)
    assert_same(reloaded(fit, tmp_path, context={"bend": bend, "Rayleigh": Rayleigh}), fit, data)
    for context in (
        {"bend": lambda x: bend(x) * 1.001, "Rayleigh": Rayleigh},
        {"bend": bend, "Rayleigh": "exponential"},
    ):
        with pytest.raises(InlavbError, match="not the one that was saved: the likelihood"):
            reloaded(fit, tmp_path, context=context)


class Loose(inlavb.latent.LatentModel):
    parameters = [inlavb.latent.Parameter("sd", p.PCSd(1, 0.01))]

    def precision(self, labels, sd):
        return sparse.eye_array(len(labels)) / sd**2


def test_a_users_latent_model_comes_from_the_context(tmp_path):
    data = simulated()
    fit = inlavb.fit("y ~ f(t, model=Loose)", data)
    with pytest.raises(InlavbError, match=r"'Loose' \(a class\)"):
        reloaded(fit, tmp_path)
    assert_same(reloaded(fit, tmp_path, context={"Loose": Loose}), fit, data)


def test_a_function_that_only_shares_a_columns_name_is_not_asked_for(tmp_path):
    from time import time  # noqa: F401

    fit = inlavb.fit("y ~ time", simulated())
    equal(reloaded(fit, tmp_path).fitted, fit.fitted)


def test_pickle_and_deepcopy():
    data = simulated()
    fit = inlavb.fit("count ~ np.log(x) + bend(east) + f(t, model='rw2')", data, "poisson")
    for twin in (pickle.loads(pickle.dumps(fit)), copy.deepcopy(fit)):
        assert_same(twin, fit, data)
