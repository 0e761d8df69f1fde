"""Families whose rows have several predictors. A covariate `w` drives the second."""

import numpy as np
from scipy import special

from inlavb import families


def _second(sheet, parameter, level):
    """The parameter's predictor on each row."""
    w = sheet.generator.normal(size=sheet.rows)
    sheet.factors[f"{parameter}:w"] = 1 / sheet.measure("w", w)
    return level + sheet.generator.uniform(-0.6, 0.6) * w


def varying_sd(sheet, eta):
    sd = np.exp(_second(sheet, "sd", np.log(sheet.between(0.3, 1.5))))
    sheet.response_factor = sheet.measure("y", sheet.generator.normal(eta, sd))
    sheet.factors["sd:w"] /= sheet.response_factor  # It is in logs, and so has none of the response's units.
    return "y", (), families.Gaussian(sd="~ w")


def varying_size(sheet, eta):
    size = np.exp(_second(sheet, "size", np.log(sheet.between(1, 4))))
    sheet.write("y", sheet.generator.poisson(sheet.generator.gamma(size, sheet.between(8, 40) * np.exp(eta) / size)))
    return "y", (), families.NegativeBinomial(size="~ w")


def varying_zeros(sheet, eta):
    zero = sheet.generator.random(sheet.rows) < special.expit(_second(sheet, "probability", -0.7))
    sheet.write("y", sheet.generator.poisson(sheet.between(4, 40) * np.exp(eta)) * ~zero)
    return "y", (), families.ZeroInflatedPoisson(probability="~ w")


def cured(sheet, eta):
    times = np.exp(-(eta + sheet.generator.gumbel(size=sheet.rows)) / sheet.between(1, 2.5))
    end = 2 * np.quantile(times, 0.95)
    times[sheet.generator.random(sheet.rows) < special.expit(_second(sheet, "cure", -0.7))] = np.inf
    sheet.measure("time", np.minimum(times, end), move_zero=False)
    sheet.write("event", (times < end).astype(int))
    return "Surv(time, event)", (), families.Weibull(cure="~ w")


def classes(sheet, eta):
    """The terms and slopes are those of the class b. The class c has a formula of its own."""
    log_odds = np.column_stack([np.zeros(sheet.rows), eta, _second(sheet, "c", 0)])
    sheet.write("y", np.array(list("abc"))[np.argmax(log_odds + sheet.generator.gumbel(size=log_odds.shape), axis=1)])
    sheet.prefix = "b:"
    return "y", (), families.Categorical(c="~ w")


def visits(sheet, eta, abundance=False):
    """Each row so far becomes a site."""
    generator = sheet.generator
    hidden = generator.poisson(3 * np.exp(eta)) if abundance else generator.random(sheet.rows) < special.expit(eta)
    sheet.write("plot", np.arange(sheet.rows))
    sites = sheet.repeat(generator.integers(3, 6, sheet.rows))
    sheet.write("y", generator.binomial(hidden[sites].astype(int), special.expit(_second(sheet, "detection", 0.5))))
    return "y", (), (families.NMixture if abundance else families.Occupancy)(site="plot", detection="~ w")
