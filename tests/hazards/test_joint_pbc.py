import numpy as np
import pytest

import inlavb


@pytest.mark.filterwarnings("ignore:The draws of")
def test_the_association_of_bilirubin_and_death_agrees_with_mcmc():
    visits = inlavb.datasets.load("pbcseq")
    visits = visits.assign(t=visits.day / 365.25, logbili=np.log(visits.bili), years=visits.futime / 365.25)
    formulas = {
        "logbili": "logbili ~ t + (1 + t | id)",
        "death": "Surv(years, status == 2) ~ trt + current(logbili, time=t)",
    }
    frames, families = [visits, visits.drop_duplicates("id")], ["gaussian", "weibull"]
    found, exact = (
        inlavb.fit(formulas, frames, families, method=method).hyper.loc["death:logbili.coefficient"]
        for method in ("auto", inlavb.methods.MCMC(draws=500, chains=4))
    )
    gaps = (found - exact).drop("mode").abs() / exact["sd"]
    assert gaps.max() < 0.3
