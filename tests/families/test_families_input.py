"""What users give: observations, names of families, and families of their own."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from test_families import CASES, spread

from inlavb import families
from inlavb._errors import InlavbError
from inlavb.families._registry import find_family
from inlavb.families._response import Response


@pytest.mark.parametrize(
    ("name", "y", "options", "message"),
    [
        ("poisson", [1, -1], {}, "'cases' is negative in row 'b'"),
        ("nbinomial", [1, 2.5], {}, r"fractional in row 'b' \(2.5\)"),
        ("zip", [0, 0], {}, "0 in every row"),
        ("hurdle_nbinomial", [0.5, 1], {}, "fractional in row 'a'"),
        ("binomial", [1, 2], {}, "above its number of trials in row 'b'.*trials="),
        ("binomial", [1, 2], {"trials": [2.5, 3]}, "impossible number of trials in row 'a'"),
        ("betabinomial", [1, 0], {}, "more than one trial"),
        ("beta", [0.5, 1], {}, "strictly between 0 and 1 in row 'b'"),
        ("gamma", [0, 1], {}, "not positive in row 'a'.*tweedie"),
        ("tweedie", [0, -1], {}, "negative in row 'b'"),
        ("tweedie", [0, 0], {}, "0 in every row"),
        ("lognormal", [0, 1], {}, "not positive in row 'a'"),
        ("weibull", [0, 1], {"upper": [0, 1]}, "event at time 0 in row 'a'"),
        ("weibull", [-1, 1], {"upper": [np.inf, 1]}, "negative in row 'a'"),
        ("weibull", [2, 1], {"upper": [1, 1]}, "upper end below"),
        ("loglogistic", [2, 1], {"upper": [2, 1], "entry": [0, 3]}, "before its entry time in row 'b'"),
        ("loglogistic", [0, 1], {"upper": [2, 1], "entry": [2, 0]}, "before its entry time in row 'a'"),
        ("exponential", [2, 1], {"upper": [np.inf, np.inf]}, "no event"),
        ("ordinal", [0, 0], {"levels": ("low",)}, "only one class"),
        ("ordinal", [0, 1], {"levels": tuple(range(500))}, "500 classes"),
    ],
)
def test_impossible_observations_are_named(name, y, options, message):
    arrays = {key: np.array(value, float) if key != "levels" else value for key, value in options.items()}
    response = Response(np.array(y, float), np.ones(2), "cases", np.array(["a", "b"]))
    with pytest.raises(InlavbError, match=message):
        find_family(name).validate(replace(response, **arrays))


def test_families_are_found_by_name_instance_or_class():
    probit = families.Binomial(link="probit")
    assert find_family(probit) is probit
    assert isinstance(find_family(families.Weibull), families.Weibull)
    spellings = {"T": "student", "weibullsurv": "weibull", "pom": "ordinal", "Poisson": "poisson", "coxph": "coxph"}
    spellings |= {"zeroinflatedpoisson0": "hurdle_poisson", "zeroinflatednbinomial1": "zinb"}
    assert {spelling: find_family(spelling).name for spelling in spellings} == spellings
    for wrong, message in [("poison", "mean 'poisson'"), ("negative_binomial", "mean 'nbinomial'"), (3, "Give a name")]:
        with pytest.raises(InlavbError, match=message):
            find_family(wrong)
    with pytest.raises(InlavbError, match="no link 'sqrt'.*'cloglog'"):
        families.Binomial(link="sqrt")


def test_a_subclass_needs_only_a_log_density():
    class Counts(families.Family):
        name, link = "counts", "log"

        def log_density(self, response, eta, values):
            return stats.poisson.logpmf(response.y, np.exp(eta))

    response = CASES["poisson"].response()
    eta = spread([-1, 2], 2, response)
    own, exact = (family._derivatives(response, eta, {}, 3)[1:] for family in (find_family(Counts), families.Poisson()))
    assert_allclose(own, exact, rtol=1e-4, atol=1e-6)
    with pytest.raises(InlavbError, match="has no cdf"):
        Counts().cdf(response, eta, {})
    with pytest.raises(InlavbError, match="has no log_density"):
        families.Family().log_density(response, eta, {})
