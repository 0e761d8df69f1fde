"""The GEV where its upper bound is sharp, and where a field all but hides its noise."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from inlavb._build import build_model
from inlavb._inference.conditional.sites import Sites
from inlavb.families import GEV
from inlavb.families._response import Response
from inlavb.priors import Fixed
from inlavb.priors._base import law
from inlavb.priors._defaults import Defaults


def test_the_shapes_prior_has_mass_one():
    response = Response(np.arange(20.0), np.ones(20))
    prior = GEV().parameters(response, Defaults(False))[1].prior
    shapes = np.linspace(-2, 4, 20_001)
    assert np.trapezoid(np.exp(law(prior).log_density(shapes)), shapes) == pytest.approx(1, abs=1e-6)


@pytest.mark.parametrize("shape", [-0.5, -0.8, -0.99, -1.0])
def test_the_parabola_beyond_the_bound_adds_no_mass(shape):
    """Any excess counts once for each row, and would draw the shape towards it."""
    y = np.linspace(-30, 5, 70_001)
    values = {"scale": np.ones(1), "shape": np.full(1, shape)}
    density = np.exp(GEV().log_density(Response(y, np.ones(len(y))), np.zeros(len(y)), values))
    assert np.trapezoid(density, y) == pytest.approx(1, abs=5e-4)


@pytest.mark.parametrize("shape", [-0.45, -0.6])
def test_propagation_resolves_the_bound_where_each_row_has_a_node(shape):
    """The evidence is then a product of integrals over each row's noise. Laplace's is 0.07 a row too high."""
    y = np.random.default_rng(5).normal(size=120)
    held = {"gev.scale": Fixed(0.1), "gev.shape": Fixed(shape), "row.sd": Fixed(1.0)}
    data = pd.DataFrame({"row": np.arange(120), "y": y})
    model = build_model("y ~ 0 + f(row, model='iid')", data, "gev", {}, held, "weak", {}).model
    point = Sites(model, [None])(np.zeros((1, 0)), None)[0]
    noise = stats.genextreme.ppf((np.arange(4000) + 0.5) / 4000, -shape, scale=0.1)
    exact = np.log(stats.norm.pdf(y[:, None] - noise).mean(axis=1)).sum()
    assert point.log_density == pytest.approx(exact, abs=0.1)
