"""The default method on a small random analysis with each term, and with each family."""

from itertools import cycle

import numpy as np
import pytest
from random_analyses.responses import RESPONSES
from random_analyses.study import Study, errors, parameters
from random_analyses.terms import LAGS, TERMS

from inlavb.families._registry import FAMILIES
from inlavb.latent._registry import _MODELS

# These have a mesh and up to four hyperparameters, so they meet the quickest families.
FIELDS = {"barrier": "poisson", "anisotropy": "gaussian", "varying": "gaussian", "sphere": "gaussian"}
OTHERS = [term for term in TERMS if term not in FIELDS]
PAIRS = [*FIELDS.items(), *zip(OTHERS, cycle(RESPONSES)), *((lag, "gaussian") for lag in LAGS)]
PAIRS += [("iid", family) for family in list(RESPONSES)[len(OTHERS) :]]


def test_every_family_and_term_has_joined():
    with_responses = set(FAMILIES) - {"pointprocess"}  # Its rows are no study's: see families/test_point_process.py.
    assert {family.split()[0] for _, family in PAIRS} == with_responses, "Add the family to RESPONSES."
    assert set(_MODELS) <= {*TERMS, *LAGS}, "Add the model to TERMS or LAGS."


def test_a_seed_gives_one_study():
    for seed in range(40):
        study, again = Study(seed), Study(seed)
        assert study.formula == again.formula and study.records[1].equals(again.records[1])


# A term may truly be too faint for so few rows, which draws a warning.
@pytest.mark.filterwarnings("ignore::inlavb.InlavbWarning")
@pytest.mark.parametrize(("term", "family"), PAIRS)
def test_a_fit_is_finite_near_the_truth_and_the_same_in_other_units(term, family):
    study = Study(list(f"{term} {family}".encode()), family, [term], rows=120)
    fit = study.fit()
    table = parameters(fit)
    for found in (table, fit.fitted, *fit.random.values()):
        assert np.isfinite(found[["mean", "sd", "q0.025", "q0.975"]]).all(axis=None)
    for name, slope in study.slopes.items():
        assert abs(table["mean"][name] - slope) < 4 * table["sd"][name], name
    moved = errors(study.in_first_units(parameters(study.fit(1))), table)
    assert moved.max() < 0.15, moved.idxmax()
