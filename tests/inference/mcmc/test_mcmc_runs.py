"""What a run of the sampler promises besides exactness: repeatability, bounded memory and honest warnings."""

import multiprocessing
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import pandas as pd
import pytest

import inlavb
from inlavb import priors as p
from inlavb._inference.mcmc import chains
from inlavb._inference.mcmc import sample as sampler
from inlavb._inference.mcmc.convergence import convergence
from inlavb._inference.parallel.runner import Runner
from inlavb.methods._mcmc import MCMC

STATISTICS = ["mean", "sd", "q0.025", "q0.5", "q0.975"]


def binary(groups=25, size=4):
    generator = np.random.default_rng(3)
    data = pd.DataFrame({"g": np.repeat(np.arange(groups), size), "x": generator.normal(size=groups * size)})
    return data.assign(y=generator.logistic(size=len(data)) < data.x - 1 + 1.5 * generator.normal(size=groups)[data.g])


def run(data, method, **options):
    return inlavb.fit("y ~ x + (1 | g)", data, "binomial", method=method, **options)


@pytest.mark.filterwarnings("ignore:The data bound")
@pytest.mark.parametrize("separated", [False, True])
def test_the_order_of_rows_does_not_matter(separated):
    data = binary()
    data = data.assign(y=data.x > 0) if separated else data
    one, other = (run(rows, MCMC(effective=1000)).tidy() for rows in (data, data.sample(frac=1, random_state=0)))
    assert (one[STATISTICS] - other[STATISTICS]).abs().div(one["sd"], axis=0).max(axis=None) < 0.01


@pytest.mark.filterwarnings("ignore::inlavb.InlavbWarning")
def test_threads_processes_and_a_serial_run_agree(monkeypatch):
    data, method, groups, plain = binary(300, 10), MCMC(draws=12, warmup=8, chains=16), set(), Runner.map

    def counting(self, function, tasks, memory=0):
        groups.update([len(tasks)] if function is chains.run_round else [])
        return plain(self, function, tasks, memory)

    monkeypatch.setattr(Runner, "map", counting)
    monkeypatch.setenv("INLAVB_THREADS", "1")
    serial, reseeded = (run(data, method, seed=seed)._posterior.fields for seed in (0, 1))
    assert min(groups) > 1 and not np.allclose(serial, reseeded)
    monkeypatch.setenv("INLAVB_THREADS", "2")
    np.testing.assert_array_equal(run(data, method)._posterior.fields, serial)
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        np.testing.assert_array_equal(run(data, method, executor=pool)._posterior.fields, serial)


def test_thinning_keeps_fields_with_their_hyperparameters(monkeypatch):
    method = MCMC(draws=260, warmup=30, chains=16)
    whole = run(binary(), method)
    monkeypatch.setattr(sampler, "_STORED_NUMBERS", 1)
    thinned = run(binary(), method)
    full, posterior = whole._posterior, thinned._posterior
    step = posterior.diagnostics["thinning"]
    assert step > 1 and len(posterior.fields) <= 2000
    for name in ("fields", "theta"):
        expected = getattr(full, name).reshape(16, 260, -1)[:, ::step]
        np.testing.assert_array_equal(getattr(posterior, name), np.concatenate(expected))
    pd.testing.assert_frame_equal(thinned.fixed, whole.fixed)
    pd.testing.assert_frame_equal(thinned.hyper, whole.hyper)


def test_tables_follow_from_the_draws():
    data = binary()
    data = pd.concat([data, pd.DataFrame({"g": [99], "x": [0.0], "y": [np.nan]})], ignore_index=True)
    fit = run(data.astype({"y": float}), MCMC(effective=1000))
    posterior = fit._posterior
    fields, figures = posterior.fields, posterior.diagnostics
    assert figures["theta_rhat"].shape == (1,) and figures["field_ess_tail"].shape == (27,)
    assert min(figures["theta_ess_bulk"].min(), figures["field_ess_tail"][-2:].min()) >= 1000
    eta = fields[:, -2] + fields[:, -1] * data.x[0] + fields[:, 0]
    assert fit.fitted["mean"][0] == pytest.approx(np.mean(1 / (1 + np.exp(-eta))))
    unseen = np.sqrt(fields[:, -2].var() + np.exp(2 * posterior.theta).mean())
    assert fit.linear_predictor["sd"].iloc[-1] == pytest.approx(unseen, rel=0.08)


@pytest.mark.filterwarnings("ignore::inlavb.InlavbWarning")
def test_everything_in_the_summary_has_its_figures(tmp_path):
    generator = np.random.default_rng(0)
    data = pd.DataFrame(generator.normal(size=(80, 4)), columns=list("xuvy")).assign(g=np.arange(80) % 10)
    method = MCMC(draws=60, warmup=30, chains=4)
    fit = inlavb.fit("y ~ x + u + (1 + u + v | g)", data, priors={"x": p.Fixed(0)}, method=method)
    table = fit.diagnostics["convergence"]
    assert list(table.index) == ["Intercept", "u", *fit.hyper.index]
    derived = fit._state.quantities(fit._posterior.trace.theta)["g.cor[u,v]"]
    np.testing.assert_allclose(table.loc["g.cor[u,v]"], convergence(derived.reshape(4, 60, 1))[:, 0])
    np.testing.assert_allclose(table.loc["u"], convergence(fit._posterior.fields[:, -1].reshape(4, 60, 1))[:, 0])
    line = next(line for line in str(fit).splitlines() if line.startswith("  g.cor[u,v]"))
    rhat, *sizes = table.loc["g.cor[u,v]"]
    assert line.split()[-2:] == [f"{rhat:.3f}", f"{min(sizes):.0f}"]
    fit.save(tmp_path / "fit")
    pd.testing.assert_frame_equal(inlavb.load(tmp_path / "fit").diagnostics["convergence"], table)


def test_a_short_run_is_flagged():
    with pytest.warns(inlavb.InlavbWarning, match=r"Run longer, with method=inlavb.methods.MCMC\(draws="):
        run(binary(), MCMC(draws=30, chains=2))


def test_the_cap_on_work_is_stated(monkeypatch):
    monkeypatch.setattr(sampler, "_GOALS", [sampler.Goal(20_000, 1.01, 1.0)])
    fit = run(binary(), MCMC(chains=16))
    assert fit._posterior.diagnostics["draws"] == 200 and "The cap on work" in fit._posterior.notes[0]


def test_divergences_are_flagged():
    data = pd.DataFrame({"x": [0, 0, 1, 1], "y": [3, 5, 0, 0]})
    with pytest.warns(inlavb.InlavbWarning) as caught:
        inlavb.fit("y ~ x", data, "poisson", priors={"x": p.Normal(0, 300)}, method=MCMC(draws=300, warmup=0))
    assert any("diverged" in str(warning.message) for warning in caught)


def test_an_improper_posterior_is_refused():
    with pytest.raises(inlavb.InlavbError, match="proper prior"):
        inlavb.fit("y ~ 1", pd.DataFrame({"y": [0, 0, 0]}), "poisson", method="mcmc")


def test_an_interruption_stops_the_run(monkeypatch):
    taken = []

    def advance(self, count, unit="points"):
        if unit == "draws":
            taken.append(count)
            if sum(taken) > 100:
                raise KeyboardInterrupt

    monkeypatch.setattr(Runner, "advance", advance)
    with pytest.raises(KeyboardInterrupt):
        run(binary(), MCMC(draws=1_000_000, warmup=0, chains=2))
    assert sum(taken) < 2000


@pytest.mark.parametrize(
    "options", [{"draws": 0}, {"chains": 2.5}, {"warmup": -1}, {"effective": True}, {"draws": 100, "effective": 500}]
)
def test_bad_options_are_refused(options):
    with pytest.raises(inlavb.InlavbError, match=next(iter(options))):
        MCMC(**options)


def test_a_run_too_large_for_memory_is_refused(monkeypatch):
    monkeypatch.setenv("INLAVB_MEMORY_GB", "1")
    with pytest.raises(inlavb.InlavbError, match="fewer chains or draws"):
        run(binary(), MCMC(draws=10**7, chains=1000))


def test_chains_that_mix_well_go_on_as_copies_with_honest_sizes():
    """Under the intercept's flat prior, the rate of one count is a gamma variable with that shape."""
    fit = inlavb.fit("y ~ 1", pd.DataFrame({"y": [3]}), "poisson", method="mcmc")
    chains = fit.diagnostics["chains"]
    assert chains > 32
    draws = np.exp(fit._posterior.trace.values).reshape(chains, -1)
    assert draws.mean() == pytest.approx(3, abs=0.05) and draws.var() == pytest.approx(3, abs=0.2)
    between_copies = [np.corrcoef(one, other)[0, 1] for one, other in zip(draws[:32], draws[32:])]
    assert abs(np.mean(between_copies)) < 0.05
