"""A fit in which the first release scaled one column by the mean and sd of another. Never regenerate its file."""

import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import inlavb
from inlavb import InlavbWarning

FORMULA = "y ~ scale(`a-b`) + scale(`a b`)"
SAVED = Path(__file__).parents[1] / "fixtures" / "format_1_look_alikes.inlavb"


def saved_data():
    generator = np.random.default_rng(1)
    data = pd.DataFrame({"a-b": generator.normal(5, 2, 20).round(2), "a b": generator.normal(-3, 0.5, 20).round(2)})
    return data.assign(y=(data["a-b"] + data["a b"] + generator.normal(size=20)).round(2))


def test_it_opens_with_its_own_numbers_and_can_be_saved_again(tmp_path):
    for path in (SAVED, tmp_path / "again"):
        with pytest.warns(InlavbWarning, match="misread its formula"):
            fit = inlavb.load(path)
        assert_allclose(fit.fixed["mean"], [-5.808318017212321, 0.5774002381480314, 0.5503354081283441])
        predicted = fit.predict(saved_data().head(3))
        assert_allclose(predicted["mean"], [2.5077678424925858, 3.2862206789735704, 3.069786169392956], 1e-6)
        assert_allclose(predicted["sd"], [0.20767156809443943, 0.30684909319333165, 0.3200258108128032], 1e-6)
        fit.save(tmp_path / "again")


def test_a_new_fit_of_that_formula_opens_in_silence(tmp_path):
    fit = inlavb.fit(FORMULA, saved_data())
    fit.save(tmp_path / "new")
    with warnings.catch_warnings():
        warnings.simplefilter("error", InlavbWarning)
        assert_allclose(inlavb.load(tmp_path / "new").predict(saved_data()), fit.predict(saved_data()))
