"""Formulas for a family's parameters, and the families that rest on them, against likelihoods written out here."""

import itertools

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import inlavb
from inlavb import InlavbError, InlavbWarning, families, methods, priors
from inlavb._build import build_model
from inlavb._inference.conditional.laplace import Laplace
from inlavb._model.likelihood.several.ridges import ridges
from inlavb.families._base import hooks
from inlavb.families._registry import FAMILIES
from inlavb.families._several import monomials

expit = special.expit


def simulated(count=90, seed=0):
    generator = np.random.default_rng(seed)
    site = generator.permutation(count) % (count // 5)
    x, z = generator.normal(size=(2, count))
    level = generator.normal(size=count)[site]
    time = generator.weibull(1.5, count) * np.exp(-0.3 * x) / (generator.random(count) > 0.3 + 1e-9).clip(1e-3)
    columns = {
        "y": 0.5 * x + np.exp(0.3 * z) * generator.normal(size=count),
        "count": generator.negative_binomial(3, 0.5, count) * (generator.random(count) > expit(z - 1)),
        "hits": generator.binomial(5, generator.beta(3, 3, count)) * (generator.random(count) > 0.2),
        "share": generator.beta(3, 4, count),
        "size": generator.gamma(3, 1, count),
        "amount": generator.gamma(generator.poisson(1.5, count)),
        "kind": generator.choice(list("abcde"), count),
        "seen": (generator.random(count) < expit(level))[site] * (generator.random(count) < expit(z)),
        "birds": generator.binomial(generator.poisson(4, count)[site], expit(z)),
        "time": np.minimum(time, 2.5),
        "event": time < 2.5,
    }
    return pd.DataFrame({"site": site, "group": site % 4, "level": level, "x": x, "z": z, "n": 5, **columns})


DATA = simulated()


def assembled(formula, family, data=DATA, **by_row):
    return build_model(formula, data, family, by_row, None, "weak", {})


def log_likelihood(assembly, field):
    """At the first guess of θ, and its values."""
    block = assembly.predictors[""].block
    values = block.view.values(assembly.model.hypers.initial[None])
    return (block.expand(values, field[None], 1).value + block.constant(values)).item(), values


@pytest.mark.parametrize("size", [1, 2, 3, 5])
def test_ridges_add_up_to_any_cubic(size):
    generator = np.random.default_rng(size)
    directions, point = ridges(size).directions(), generator.normal(size=size)
    for degree in (1, 2, 3):
        derivatives = generator.normal(size=len(monomials(size, degree)))
        by_name = dict(zip(map(tuple, monomials(size, degree)), derivatives))
        orderings = itertools.product(range(size), repeat=degree)
        exact = sum(by_name[tuple(sorted(one))] * point[list(one)].prod() for one in orderings)
        assert ridges(size).split(degree, derivatives) @ (directions @ point) ** degree == pytest.approx(exact)


def test_a_repaired_curvature_has_no_negative_direction_and_a_sound_one_is_kept():
    own, generator = ridges(4), np.random.default_rng(0)
    directions, pairs = own.directions(), tuple(monomials(4, 2).T)
    root = generator.normal(size=(4, 4))
    sound = own.split(2, (root @ root.T)[pairs])
    np.testing.assert_allclose(own.semidefinite(sound[:, None])[:, 0], sound, atol=1e-12)
    for weights in own.semidefinite(own.split(2, generator.normal(size=(10, 50)))).T:
        assert np.linalg.eigvalsh(directions.T * weights @ directions).min() > -1e-12


_COLUMNS = {"gaussian": "y", "student": "y", "gev": "y", "beta": "share", "tweedie": "amount"}


def every_parameter():
    for name, kind in FAMILIES.items():
        if name in ("ordinal", "coxph", "categorical", "occupancy", "nmixture", "pointprocess"):
            continue
        own = hooks(hooks(kind()).for_times())
        counted = "hits" if own.takes_trials else "count" if own.takes_exposure else "amount"
        response = "Surv(time, event)" if own.survival else _COLUMNS.get(name, counted)
        names = [*assembled(f"{response} ~ 1", name, **_trials(response)).predictors[""].view.hypers]
        names += ["cure"] * own.survival
        for chosen in dict.fromkeys([*((one,) for one in names), tuple(names)]) if names else ():
            yield pytest.param(f"{response} ~ x", kind(**dict.fromkeys(chosen, "~ z")), id=f"{name}-{'-'.join(chosen)}")


def _trials(formula):
    return {"trials": "n"} if formula.startswith("hits") else {}


OTHERS = [
    ("kind ~ x", families.Categorical(c="~ z")),
    ("seen ~ level", families.Occupancy(site="site", detection="~ z + x")),
    ("seen ~ level", families.Occupancy(site="site", detection="~ z + x + y + size + share + offset(y)")),
    ("birds ~ level", families.NMixture(site="site", detection="~ z + offset(x)")),
    ("Surv(time, event, entry=time * share) ~ x", families.Weibull(cure="~ z", expected=0.05)),
]


@pytest.mark.parametrize(("formula", "family"), [*every_parameter(), *OTHERS], ids=str)
def test_three_derivatives_along_a_line_are_those_of_the_likelihood(formula, family):
    assembly = assembled(formula, family, **_trials(formula))
    model, block = assembly.model, assembly.predictors[""].block
    generator = np.random.default_rng(1)
    values = block.view.values(model.hypers.initial[None])
    # Near the guesses, so that a support that moves with η holds the data.
    start = np.linalg.lstsq(block.design.matrix(), block.guess - block.design.offset)[0]
    field, direction = start + 0.02 * generator.normal(size=model.size), 0.3 * generator.normal(size=model.size)
    steps = 0.01 * np.arange(-3, 4)
    heights = [log_likelihood(assembly, field + step * direction)[0] for step in steps]
    expected = np.polynomial.polynomial.polyfit(steps, heights, 6)[1:4] * [1, 2, 6]
    moves = block.design.apply(direction[None])[0]
    found = [row[0] @ moves**degree for degree, row in enumerate(block.expand(values, field[None], 3).derivatives, 1)]
    np.testing.assert_allclose(found, expected, rtol=2e-3, atol=2e-3)


@pytest.mark.parametrize(("formula", "family"), list(every_parameter()))
def test_each_row_takes_its_own_parameters(formula, family):
    """In every method, as if the row were alone and its parameters were hyperparameters."""
    predictor = assembled(formula, family, **_trials(formula)).predictors[""]
    family, response = predictor.family, predictor.observations.response
    eta = hooks(family).start(response) + np.array([[0.0], [0.1]])
    values = {name: np.full((2, 1), one.parameter.initial) for name, one in predictor.view.hypers.items()}
    varying = {
        name: one.value(one.guess + 0.1 * DATA.z.to_numpy() + 0 * eta) for name, one in predictor.varying.items()
    }
    for method in (family.log_density, family.cdf):
        together = method(response, eta, values | varying)
        for row in range(0, 90, 9):
            own = {name: value[:, [row]] for name, value in varying.items()}
            alone = method(response.take([row]), eta[:, [row]], values | own)
            np.testing.assert_allclose(together[:, [row]], alone, rtol=1e-8)
    assert family.sample(response, eta, values | varying, np.random.default_rng(0)).shape == eta.shape


def by_hand(name, data, eta, other):
    """Each unit's log-likelihood."""
    if name == "cure":
        uncured = stats.expon(scale=np.exp(-eta))
        alive = [expit(other) + expit(-other) * uncured.sf(time) for time in (data.time, data.time * data.share)]
        return np.log(np.where(data.event, expit(-other) * uncured.pdf(data.time), alive[0]) / alive[1])
    numbers = np.arange(2 if name == "seen" else 80)[:, None]
    state = stats.bernoulli(expit(eta)) if name == "seen" else stats.poisson(np.exp(eta))
    visits = pd.DataFrame(stats.binom.logpmf(data[name], numbers, expit(other)).T.clip(-1e4)).groupby(data.site.values)
    return special.logsumexp(visits.sum() + pd.DataFrame(state.logpmf(numbers).T).groupby(data.site.values).mean(), 1)


@pytest.mark.parametrize(
    ("name", "response", "family"),
    [
        ("seen", "seen", families.Occupancy(site="site", detection="~ z")),
        ("birds", "birds", families.NMixture(site="site", detection="~ z")),
        ("cure", "Surv(time, event, entry=time * share)", families.Exponential(cure="~ z")),
    ],
)
def test_the_likelihood_is_the_one_written_out(name, response, family):
    data = DATA[:70]  # Sites then have from one visit to five.
    found = log_likelihood(assembled(f"{response} ~ level", family, data), np.array([0.4, 0.3, -0.2, 0.7]))[0]
    assert found == pytest.approx(by_hand(name, data, 0.4 + 0.3 * data.level, -0.2 + 0.7 * data.z).sum())


@pytest.mark.parametrize(
    ("name", "family"),
    [
        ("seen", families.Occupancy(site="site", detection="~ z")),
        ("birds", families.NMixture(site="site", detection="~ z")),
    ],
)
def test_a_visit_is_scored_given_its_sites_other_visits(name, family):
    likelihood = assembled(f"{name} ~ level", family).predictors[""].row_likelihood()
    rows = slice(3, 9)
    predictors = likelihood.predictors(None, rows, np.array([[0.4, 0.3, -0.2, 0.7]]))

    def total(data):
        return by_hand(name, data, 0.4 + 0.3 * data.level, -0.2 + 0.7 * data.z).sum()

    def chance(row, count):
        changed = DATA.assign(**{name: DATA[name].astype(int).mask(DATA.index == row, count)})
        return np.exp(total(changed) - total(DATA.drop(row)))

    chances = [[chance(row, count) for count in range(DATA[name][row] + 1)] for row in range(3, 9)]
    np.testing.assert_allclose(np.exp(likelihood.log_density(rows, predictors, {})[0]), [one[-1] for one in chances])
    np.testing.assert_allclose(likelihood.cdf(rows, predictors, {})[0], [sum(one) for one in chances])


@pytest.mark.parametrize(
    ("formula", "family"),
    [
        ("count ~ x + (1 | site)", families.ZeroInflatedNegativeBinomial(probability="~ z + (1 | group)")),
        ("y ~ x + (1 | p | group)", families.Student(sd="~ z + (1 | p | group)")),
        ("kind ~ (1 | group)", "categorical"),
        ("birds ~ level + (1 | group)", families.NMixture(site="site", detection="~ z + (1 | kind)")),
    ],
)
def test_the_gradient_in_the_hyperparameters_is_exact(formula, family):
    model = assembled(formula, family).model
    laplace, theta = Laplace(model), model.hypers.initial
    point = laplace(theta[None], laplace(theta[None], None)[0].state[None])[0]
    shifts = 1e-2 * np.r_[np.eye(len(theta)), -np.eye(len(theta))]
    starts = np.array([one.state for one in laplace(theta + shifts, np.tile(point.state, (len(shifts), 1)))])
    above, below = np.reshape([one.log_density for one in laplace(theta + shifts, starts)], (2, -1))
    np.testing.assert_allclose(point.gradient, (above - below) / 2e-2, atol=2e-3)


@pytest.mark.parametrize("method", ["auto", "vbc", methods.MCMC(draws=600, warmup=100, chains=4)], ids=str)
def test_a_formula_of_one_intercept_gives_the_fit_without_a_formula(method):
    plain = inlavb.fit("count ~ x", DATA, "zip")
    fit = inlavb.fit("count ~ x", DATA, families.ZeroInflatedPoisson(probability="~ 1"), method=method)
    found = pd.concat([fit.fixed[:2], fit.predict(DATA[:1], parameter="probability")])
    expected = pd.concat([plain.fixed, plain.hyper])
    gaps = (found.to_numpy() - expected.to_numpy())[:, :2] / expected[["sd"]].to_numpy()
    assert np.abs(gaps).max() < 0.08
    if method == "auto":
        assert fit.criteria.log_marginal_likelihood == pytest.approx(plain.criteria.log_marginal_likelihood, abs=0.03)
        assert fit.criteria.waic == pytest.approx(plain.criteria.waic, abs=0.5)
        np.testing.assert_allclose(fit.criteria.pit, plain.criteria.pit, atol=0.01)


def test_neither_a_covariates_zero_nor_the_responses_unit_matters():
    family = families.Gaussian(sd="~ z")
    first = inlavb.fit("y ~ x", DATA, family).fixed
    second = inlavb.fit("y ~ x", DATA.assign(z=DATA.z + 2000, y=1e6 * DATA.y), family).fixed
    np.testing.assert_allclose(second.loc["sd:z"], first.loc["sd:z"], atol=2e-3)
    np.testing.assert_allclose(second.loc["x"] / 1e6, first.loc["x"], atol=2e-3)


def test_a_users_family_takes_a_formula_with_no_code_for_it(tmp_path):
    class Own(families.Family):
        def __init__(self, label="mine"):
            self.label = label

        def parameters(self, response, defaults):
            return [defaults.sd()]

        def log_density(self, response, eta, values):
            return stats.norm.logpdf(response.y, eta, values["sd"])

    weights = 1 + DATA.index % 2
    fit = inlavb.fit("y ~ x", DATA, family := Own("yours", sd="~ z"), weights=weights)
    repeated = DATA.loc[DATA.index.repeat(weights)]
    held = {"*": priors.Normal(0, 5)}  # The defaults would follow the repeated rows' spread.
    weighted = inlavb.fit("y ~ x", DATA, family, weights=weights, priors=held)
    expected = inlavb.fit("y ~ x", repeated, families.Gaussian(sd="~ z"), priors=held)
    np.testing.assert_allclose(weighted.fixed, expected.fixed, atol=2e-3)
    fit.save(tmp_path / "own.inlavb")
    assert str(inlavb.load(tmp_path / "own.inlavb", context={"Own": family})) == str(fit)


def test_a_new_groups_effects_are_drawn_with_their_correlation():
    covariance = {"group.cov": priors.InverseWishart(300, 300 * np.array([[1, 0.95], [0.95, 1]]))}
    fit = inlavb.fit(
        "y ~ (1 | p | group)", DATA, families.Gaussian(sd="~ (1 | p | group)"), priors=covariance, method="laplace"
    )
    drawn = fit.sample(2000, data=pd.DataFrame({"group": [99]}), scale="observation")[0]
    low, middle, high = drawn.quantile([0.02, 0.5, 0.98])
    assert high - middle > 1.35 * (middle - low)  # Independent effects would leave it symmetric.


def test_classes_have_probabilities_and_log_odds():
    data = DATA.assign(kind=pd.Categorical(DATA.kind.replace({"d": "a", "e": "b"}), ["c", "a", "b"]))
    fit = inlavb.fit("kind ~ 1", data, "categorical")
    assert fit.fixed.index.tolist() == ["a:Intercept", "b:Intercept"]
    shares = data.kind.value_counts(normalize=True, sort=False)
    np.testing.assert_allclose(fit.predict(data[:1])["mean"], shares, atol=0.005)
    np.testing.assert_allclose(fit.fitted.loc[5, "mean"], shares, atol=0.005)
    assert fit.predict(data[:1], "link", parameter="a")["mean"].item() == pytest.approx(fit.fixed["mean"].iloc[0])
    with pytest.raises(InlavbError, match="a predictor for each class"):
        fit.exceedance(0.5)


def test_a_missed_visit_needs_no_conditions():
    family, missed = families.Occupancy(site="site", detection="~ z"), DATA.index % 7 == 0
    gaps = DATA.assign(seen=DATA.seen.mask(missed).astype(float), z=DATA.z.mask(missed))
    fit = inlavb.fit("seen ~ level", gaps, family, method="laplace")
    np.testing.assert_allclose(
        fit.fixed, inlavb.fit("seen ~ level", DATA[~missed], family, method="laplace").fixed, atol=1e-6
    )
    assert fit.fitted["mean"].notna().all()
    assert fit.predict(parameter="detection")["mean"].isna().tolist() == missed.tolist()


@pytest.mark.parametrize(
    ("formula", "family", "message"),
    [
        ("count ~ x", lambda: families.NegativeBinomial(shape="~ z"), "no parameter 'shape'.*are 'size'"),
        ("count ~ x", lambda: families.Poisson(size="~ z"), "It has none"),
        ("count ~ x", lambda: families.NegativeBinomial(size=3), "size='~ x'.*Fixed"),
        ("count ~ x", lambda: families.NegativeBinomial(size="count ~ x"), "nothing before the ~"),
        ("count ~ x", lambda: families.NegativeBinomial(size="~ gap"), "formula for 'size'.*'gap'.*17"),
        ("Surv(time, event) ~ x", lambda: families.CoxPH(cure="~ z"), "parametric family"),
        ("hits ~ x", lambda: families.Ordinal(cut1="~ z"), "must stay in order"),
        ("seen ~ x", lambda: families.Occupancy(site="site"), "'x' differs between visits.*detection="),
        ("seen ~ 1", lambda: families.Occupancy(site="gap"), "site.*17"),
        ("seen ~ 1", lambda: "occupancy", "site='plot'"),
        ("kind ~ x", lambda: families.Categorical(a="~ z"), "no parameter 'a'.*'b'"),
    ],
)
def test_bad_input_names_its_cause(formula, family, message):
    with pytest.raises(InlavbError, match=message):
        inlavb.fit(formula, DATA.assign(gap=DATA.site.mask(DATA.index == 17)), family())


def test_what_is_not_identified_is_said():
    with pytest.warns(InlavbWarning, match="presence and detection are not identified"):
        assembled("seen ~ 1", families.Occupancy(site="site"), DATA.drop_duplicates("site"))
    with pytest.warns(InlavbWarning, match="no row of the class 'f'.*not identified"):
        assembled("kind ~ 1", "categorical", DATA.assign(kind=pd.Categorical(DATA.kind, list("abcdef"))))


def test_a_noise_formula_beside_a_field_that_absorbs_noise_has_the_exact_posterior(tmp_path):
    """With two rows to a group, the joint mode would take a third off the sd."""
    generator = np.random.default_rng(3)
    data = pd.DataFrame({"pair": np.arange(60) // 2, "z": np.repeat(generator.normal(size=30), 2)})
    data["y"] = generator.normal(0, 3, 30)[data.pair] + generator.normal(0, np.exp(0.4 * data.z))
    given = {"pair.sd": priors.Fixed(3), "*": priors.Normal(0, 5)}
    fit = inlavb.fit("y ~ 0 + (1 | pair)", data, families.Gaussian(sd="~ z"), priors=given, method="laplace")
    assert fit.hyper.empty

    grid = np.array(np.meshgrid(*[np.linspace(-1, 1.3, 120)] * 2)).reshape(2, -1)
    first, second = data.y.to_numpy().reshape(-1, 2).T
    variance = np.exp(2 * grid.T @ [np.ones(30), data.z[::2]])
    logs = stats.norm.logpdf(first - second, 0, np.sqrt(2 * variance))
    logs += stats.norm.logpdf((first + second) / 2, 0, np.sqrt(9 + variance / 2))
    logs = logs.sum(axis=1) + stats.norm.logpdf(grid, 0, 5).sum(axis=0)
    weights = special.softmax(logs)
    np.testing.assert_allclose(fit.fixed["mean"], grid @ weights, atol=0.003)
    np.testing.assert_allclose(fit.fixed["sd"], np.sqrt(np.diag(np.cov(grid, aweights=weights, ddof=0))), rtol=0.02)
    evidence = special.logsumexp(logs) + 2 * np.log(2.3 / 119)
    assert fit.criteria.log_marginal_likelihood == pytest.approx(evidence, abs=0.02)

    fit.save(tmp_path / "pairs.inlavb")
    pd.testing.assert_frame_equal(inlavb.load(tmp_path / "pairs.inlavb").sample(3), fit.sample(3), atol=1e-4)


def test_the_verbs_follow_a_parameters_formula():
    fit = inlavb.fit("count ~ 1", DATA, families.HurdlePoisson(probability="~ I(z > 0)"))
    halves = DATA.groupby(DATA.z > 0)["count"].mean()
    np.testing.assert_allclose(fit.effect("z", [-1, 1], quantity="mean")["mean"], halves, rtol=0.2)
    zeros = (fit.simulate(2000) == 0).mean(axis=1).groupby(DATA.z > 0).mean()
    np.testing.assert_allclose(zeros, (DATA["count"] == 0).groupby(DATA.z > 0).mean(), atol=0.02)
    with pytest.warns(InlavbWarning, match="only in the formula for 'probability'"):
        fit.effect("z")


def test_a_cure_models_curve_levels_off_at_the_cured_share():
    fit = inlavb.fit("Surv(time, event) ~ x", DATA, families.Weibull(cure="~ z"), method="laplace")
    rows = DATA[:3]
    cured = fit.predict(rows, parameter="cure")["mean"]
    np.testing.assert_allclose(fit.survival(rows, [1e3])["survival"], cured, atol=0.01)


def test_a_group_with_only_zeros_is_said_to_separate():
    family = families.HurdlePoisson(probability="~ I(group == 0)")
    with pytest.warns(InlavbWarning, match="'probability:I.*on one side only"):
        inlavb.fit("I(count * (group > 0)) ~ 1", DATA, family, method="laplace")
