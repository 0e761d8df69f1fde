"""How each family is simulated, by NumPy alone. An entry writes its columns for a predictor centred near 0."""

from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import special

from inlavb import families
from random_analyses import several


class Outcome(NamedTuple):
    """The formula's left side, arguments of `fit` that name columns, the family if it has options, and its terms."""

    text: str = "y"
    options: tuple = ()
    family: object = None
    terms: tuple = ()


def continuous(sheet, eta, heavy=False, mix=np.add):
    generator = sheet.generator
    noise = generator.standard_t(sheet.between(3, 20), sheet.rows) if heavy else generator.normal(size=sheet.rows)
    sheet.response_factor = sheet.measure("y", mix(eta, sheet.between(0.2, 2) * noise))
    return Outcome()


def counts(sheet, eta, overdispersed=False, zeros=None):
    generator = sheet.generator
    exposure = generator.gamma(4, 1 / 4, sheet.rows)
    sheet.measure("exposure", exposure, move_zero=False)
    mean = exposure * sheet.between(1 if zeros else 0.4, 40) * np.exp(eta)
    size = sheet.between(1, 20)

    def draw(mean):
        return generator.poisson(generator.gamma(size, mean / size) if overdispersed else mean)

    y = draw(mean)
    while zeros == "hurdle" and not y.all():
        y[y == 0] = draw(mean[y == 0])
    if zeros:
        y[generator.random(sheet.rows) < sheet.between(0.1, 0.5)] = 0
    sheet.write("y", y)
    return Outcome(options=(("exposure", "exposure"),))


def shares(sheet, eta, precision=None):
    mean = special.expit(eta + sheet.generator.uniform(-1.5, 1))
    if precision is None:
        return mean
    first = sheet.generator.gamma(precision * mean) + 1e-10
    second = sheet.generator.gamma(precision * (1 - mean)) + 1e-10
    return first / (first + second)


def successes(sheet, eta, overdispersed=False):
    binary = not overdispersed and sheet.generator.random() < 0.5
    trials = np.ones(sheet.rows, int) if binary else 2 + sheet.generator.poisson(sheet.between(1, 25), sheet.rows)
    chances = shares(sheet, eta, sheet.between(3, 60) if overdispersed else None)
    sheet.write("trials", trials)
    sheet.write("y", sheet.generator.binomial(trials, chances))
    return Outcome(options=(("trials", "trials"),))


def proportions(sheet, eta):
    sheet.write("y", shares(sheet, eta, sheet.between(8, 150)))
    return Outcome()


def amounts(sheet, eta):
    shape = sheet.between(0.8, 25)
    sheet.measure("y", sheet.generator.gamma(shape, np.exp(eta) / shape), move_zero=False)
    return Outcome()


def amounts_with_zeros(sheet, eta):
    """The units stay, since the dispersion's depend on the power."""
    power = sheet.generator.uniform(1.15, 1.8)
    shape = (2 - power) / (power - 1)
    rate = sheet.between(0.7, 5) * np.exp((2 - power) * eta)
    sheet.write("y", sheet.generator.gamma(sheet.generator.poisson(rate) * shape) * np.exp(eta) / (rate * shape))
    return Outcome()


def successes_with_zeros(sheet, eta):
    trials = 3 + sheet.generator.poisson(sheet.between(3, 25), sheet.rows)
    sheet.write("trials", trials)
    sheet.write("y", sheet.generator.binomial(trials, shares(sheet, eta)) * _not_zero(sheet))
    return Outcome(options=(("trials", "trials"),))


def amounts_over_a_hurdle(sheet, eta, lognormal=False):
    shape = sheet.between(0.8, 25)
    generator = sheet.generator
    y = generator.lognormal(eta, shape**-0.5) if lognormal else generator.gamma(shape, np.exp(eta) / shape)
    sheet.measure("y", y * _not_zero(sheet), move_zero=False)
    return Outcome()


def _not_zero(sheet):
    return sheet.generator.random(sheet.rows) > sheet.between(0.1, 0.5)


def maxima(sheet, eta):
    shape = sheet.generator.uniform(-0.3, 0.3)
    noise = np.expm1(shape * sheet.generator.gumbel(size=sheet.rows)) / shape
    sheet.response_factor = sheet.factors["gev.scale"] = sheet.measure("y", eta + sheet.between(0.3, 2) * noise)
    return Outcome()


def linked_counts(sheet, eta, link):
    """The level keeps the means well above 0, where the link has its edge."""
    level = sheet.between(3, 8) - eta.min()
    sheet.write("y", sheet.generator.poisson((level + eta) ** (2 if link == "sqrt" else 1)))
    return Outcome(family=families.Poisson(link=link))


def relative_risks(sheet, eta):
    trials = 5 + sheet.generator.poisson(sheet.between(5, 40), sheet.rows)
    sheet.write("trials", trials)
    sheet.write("y", sheet.generator.binomial(trials, np.exp(eta - eta.max() - sheet.between(0.5, 1))))
    return Outcome(options=(("trials", "trials"),), family=families.Binomial(link="log"))


def growth(sheet, eta):
    y = sheet.generator.normal(np.exp(eta), sheet.between(0.1, 0.6))
    sheet.factors["gaussian.sd"] = sheet.measure("y", y, move_zero=False)
    return Outcome(family=families.Gaussian(link="log"))


def estimates(sheet, eta):
    se = sheet.between(0.2, 2) * sheet.generator.uniform(0.4, 1.6, sheet.rows)
    sheet.response_factor = sheet.measure("y", sheet.generator.normal(eta, se))
    sheet.measure("se", se, move_zero=False, factor=sheet.response_factor)
    return Outcome(family=families.Gaussian(se="se"))


def detection_limit(sheet, eta):
    y = sheet.generator.normal(eta, sheet.between(0.2, 2))
    limit = np.quantile(y, sheet.between(0.05, 0.5))
    sheet.response_factor = sheet.measure("high", np.maximum(y, limit))
    sheet.write("low", *(np.where(y < limit, np.nan, record["high"]) for record in sheet.columns))
    return Outcome("Censored(low, high)", family="gaussian")


def suppressed_counts(sheet, eta):
    outcome = counts(sheet, eta, overdispersed=True)
    y = sheet.columns[0]["y"]
    small = (y >= 1) & (y <= 4)
    sheet.write("low", np.where(small, 1, y))
    sheet.write("high", np.where(small, 4, y))
    return Outcome("Censored(low, high)", outcome.options, "nbinomial")


def grades(sheet, eta):
    classes = sheet.count(3, 6)
    cuts = 1.2 * special.logit((np.arange(1, classes) + sheet.generator.uniform(-0.3, 0.3, classes - 1)) / classes)
    grade = np.digitize(eta + sheet.generator.logistic(size=sheet.rows), cuts)
    sheet.write("y", grade, 10 * grade + 10)
    return Outcome()


def lifetimes(sheet, eta, log_time):
    """`log_time` takes the generator, the predictor and a shape. Subjects drop out at a constant rate."""
    times = np.exp(log_time(sheet.generator, eta, sheet.between(0.7, 2.5)))
    dropouts = sheet.generator.exponential(np.median(times) * sheet.between(1, 10), sheet.rows)
    sheet.factors["gompertz.rate"] = 1 / sheet.measure("time", np.minimum(times, dropouts), move_zero=False)
    sheet.write("event", (times < dropouts).astype(int))
    return Outcome("Surv(time, event)")


def fading_effect(sheet, eta):
    """The covariate `v` changes the hazard only up to the time 0.5."""
    v = sheet.generator.normal(size=sheet.rows)
    sheet.factors["v.sd"] = 1 / sheet.measure("v", v)
    early = np.exp(sheet.between(0.3, 1) * v)

    def log_time(generator, eta, _):
        amount = generator.exponential(size=len(eta)) * np.exp(-eta)
        return np.log(np.where(amount < early / 2, amount / early, amount + (1 - early) / 2))

    return lifetimes(sheet, eta, log_time)._replace(family="coxph", terms=("varying(v)",))


def gamma_times(sheet, eta):
    outcome = lifetimes(sheet, eta, lambda generator, eta, shape: eta + np.log(generator.gamma(shape, size=len(eta))))
    return outcome._replace(family="gamma")


def excess_deaths(sheet, eta, family):
    """The population's rates are constant in time, and cause a minority of the deaths."""
    generator = sheet.generator
    excess = np.exp(_proportional_hazards(generator, eta, sheet.between(0.7, 2.5)))
    rates = generator.gamma(2, sheet.between(0.01, 0.1) / np.median(excess), sheet.rows)
    deaths = np.minimum(excess, generator.exponential(1 / rates))
    end = np.quantile(deaths, generator.uniform(0.6, 0.95))
    factor = sheet.measure("time", np.minimum(deaths, end), move_zero=False)
    sheet.write("rate", rates, rates / factor)
    sheet.write("event", (deaths < end).astype(int))
    return Outcome("Surv(time, event)", family=family)


def times_between_visits(sheet, eta):
    generator = sheet.generator
    times = np.exp(_proportional_hazards(generator, eta, sheet.between(0.7, 2.5)))
    # A small study sees everybody on the same three days.
    schedules = (1, 3) if sheet.rows < 200 else (sheet.rows, generator.integers(1, 6))
    gaps = np.median(times) * generator.uniform(0.2, 1.5, schedules) * np.ones((sheet.rows, 1))
    visits = np.c_[np.zeros(sheet.rows), gaps.cumsum(axis=1), np.full(sheet.rows, np.inf)]
    passed = (visits < times[:, None]).sum(axis=1)
    factor = sheet.measure("lower", visits[range(sheet.rows), passed - 1], move_zero=False)
    upper = visits[range(sheet.rows), passed]
    sheet.write("upper", upper, factor * upper)
    return Outcome("Surv(lower, upper=upper)", family="coxph")


def _proportional_hazards(generator, eta, shape):
    return -(eta + generator.gumbel(size=len(eta))) / shape


def _gompertz(generator, eta, rate):
    return np.log(np.log1p(rate * np.exp(_proportional_hazards(generator, eta, 1))) / rate)


RESPONSES = {
    "gaussian": continuous,
    "binomial": successes,
    "poisson": counts,
    "student": partial(continuous, heavy=True),
    "nbinomial": partial(counts, overdispersed=True),
    "zip": partial(counts, zeros="inflated"),
    "zinb": partial(counts, overdispersed=True, zeros="inflated"),
    "hurdle_poisson": partial(counts, zeros="hurdle"),
    "hurdle_nbinomial": partial(counts, overdispersed=True, zeros="hurdle"),
    "betabinomial": partial(successes, overdispersed=True),
    "beta": proportions,
    "gamma": amounts,
    "tweedie": amounts_with_zeros,
    "ordinal": grades,
    "exponential": partial(lifetimes, log_time=lambda generator, eta, _: _proportional_hazards(generator, eta, 1)),
    "weibull": partial(lifetimes, log_time=_proportional_hazards),
    "gompertz": partial(lifetimes, log_time=_gompertz),
    "coxph": partial(lifetimes, log_time=_proportional_hazards),
    "lognormal": partial(lifetimes, log_time=lambda generator, eta, shape: generator.normal(eta, 1 / shape)),
    "loglogistic": partial(lifetimes, log_time=lambda generator, eta, shape: generator.logistic(eta) / shape),
    "zib": successes_with_zeros,
    "hurdle_gamma": amounts_over_a_hurdle,
    "hurdle_lognormal": partial(amounts_over_a_hurdle, lognormal=True),
    "gev": maxima,
    "categorical": several.classes,
    "occupancy": several.visits,
    "nmixture": partial(several.visits, abundance=True),
    # After a space comes a variant of the family.
    "poisson sqrt": partial(linked_counts, link="sqrt"),
    "poisson identity": partial(linked_counts, link="identity"),
    "binomial log": relative_risks,
    "gaussian log": growth,
    "gaussian se": estimates,
    "gaussian censored": detection_limit,
    "nbinomial censored": suppressed_counts,
    "gamma times": gamma_times,
    "weibull excess": partial(excess_deaths, family=families.Weibull(expected="rate")),
    "coxph excess": partial(excess_deaths, family=families.CoxPH(expected="rate")),
    "coxph intervals": times_between_visits,
    "gaussian sd": several.varying_sd,
    "nbinomial size": several.varying_size,
    "zip probability": several.varying_zeros,
    "weibull cure": several.cured,
    "coxph varying": fading_effect,
}
