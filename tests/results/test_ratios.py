"""exp(coefficient), and a warning wherever that is no ratio."""

import numpy as np
import pandas as pd
import pytest

import inlavb
from inlavb import families


@pytest.fixture(scope="module")
def data():
    generator = np.random.default_rng(0)
    x = generator.normal(size=80)
    y = np.exp(2 + 0.3 * x + generator.normal(0, 0.2, 80))
    noisy = x + generator.normal(size=80)
    names = dict.fromkeys(["logprice", "ln_wage", "price_log", "log price", "log10_price", "logins"], np.log(y))
    return pd.DataFrame({"x": x, "y": y, "w": 1 + generator.random(80), "yes": noisy > 0, **names}).assign(
        grade=np.digitize(noisy, [-1, 1])
    )


@pytest.mark.parametrize(
    ("response", "family"),
    [
        *(
            (response, "gaussian")
            for response in ["log(y)", "np.log1p(y)", "log(y / w)", "I(log(y) - log(w))", "logprice", "ln_wage"]
        ),
        ("price_log", "student"),
        ("`log price`", "gaussian"),
        ("y", "gamma"),
        ("y", "lognormal"),
        ("yes", families.Binomial(link="cloglog")),
        ("grade", "ordinal"),
    ],
)
def test_on_a_log_scale_they_are_the_exponentials_and_draw_no_warning(data, response, family):
    fit = inlavb.fit(f"{response} ~ x", data, family, method="laplace")
    quantiles = ["q0.025", "q0.5", "q0.975"]
    np.testing.assert_allclose(fit.ratios()[quantiles], np.exp(fit.fixed.loc[["x"], quantiles]), rtol=1e-3)


@pytest.mark.parametrize(
    ("response", "family", "cause"),
    [
        *(
            (response, "gaussian", "identity link")
            for response in ["y", "sqrt(y)", "log10(y)", "I(100 * log(y))", "I(log(y) + w)", "log10_price", "logins"]
        ),
        ("y", "student", "identity link"),
        ("yes", families.Binomial(link="probit"), "neither a log nor a logit"),
        ("grade", families.Ordinal(cumulative="probit"), "neither a log nor a logit"),
    ],
)
def test_elsewhere_they_are_given_with_a_warning(data, response, family, cause):
    fit = inlavb.fit(f"{response} ~ x", data, family, method="laplace")
    with pytest.warns(inlavb.InlavbWarning, match=f"no ratio for 'x'.*{cause}"):
        assert fit.ratios().loc["x", "q0.5"] == pytest.approx(np.exp(fit.fixed.loc["x", "q0.5"]), rel=1e-2)


def test_with_several_responses_only_the_doubtful_slopes_are_named(data):
    fit = inlavb.fit(["y ~ x", "yes ~ x"], data, ["gaussian", "binomial"], method="laplace")
    with pytest.warns(inlavb.InlavbWarning, match="no ratio for 'y:x':") as caught:
        assert fit.ratios().index.tolist() == ["y:x", "yes:x"]
    assert len(caught) == 1
