"""Renaming levels and areas must not move what is sampled or measured, whose random numbers go to nodes."""

import numpy as np
import pytest
from engine_checks import gap, model_of, simulate
from scipy.spatial import Delaunay

import inlavb

AREAS = 25
TERMS = [
    "(1 | g)",
    "(1 + x | g) + (1 | day)",
    'f(area, model="besag", graph=graph)',
    'f(area, model="bym2", graph=graph) + f(day, model="rw2")',
    'f(area, model="leroux", graph=graph, group=n, group_model="ar1")',
    'f(day, model="ar1", replicate=g)',
]


def guises(seed):
    """The same study twice. The second has other labels, units and zeros, and its rows in another order."""
    generator = np.random.default_rng(seed)
    data = simulate(seed).assign(area=generator.integers(0, AREAS - 3, 120))  # Three areas have no rows.
    starts, neighbours = Delaunay(generator.random((AREAS, 2))).vertex_neighbor_vertices
    graph = dict(enumerate(part.tolist() for part in np.split(neighbours, starts[1:-1])))
    names = [f"L{number}" for number in generator.permutation(AREAS)]
    renamed = data.assign(g=np.take(names, data.g), area=np.take(names, data.area), x=1000 * data.x, z=data.z + 1990)
    other_graph = {names[area]: [names[one] for one in beside] for area, beside in graph.items()}
    other_graph = dict(sorted(other_graph.items()))
    return (data, graph), (renamed.sample(frac=1, random_state=seed), other_graph)


def drawn_predictors(formula, data, graph):
    """By row, from fixed normal numbers, under the prior and a unit weight on each row."""
    model = model_of(formula, data, "poisson", scope={"graph": graph})
    (block,) = model.blocks
    setting = model.at(model.hypers.initial[None])
    precision = setting.precision.copy()
    block.products.add_gram(np.ones((1, len(data))), precision)
    gaussian = model.gaussian(setting, precision)
    field = gaussian.colour(np.random.default_rng(0).standard_normal((1, gaussian.noise_size)))
    return block.design.apply(field)[0, np.argsort(data.index)]


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("terms", TERMS)
def test_the_same_random_numbers_reach_the_same_rows(terms, seed):
    first, second = (drawn_predictors(f"count ~ x + z + {terms}", *guise) for guise in guises(seed))
    np.testing.assert_allclose(first, second, atol=1e-5)


def test_a_short_run_of_the_sampler_gives_the_same_tables():
    def fit(data, graph):
        formula = 'count ~ 1 + (1 | g) + f(area, model="besag", graph=graph)'
        return inlavb.fit(formula, data, "poisson", method=inlavb.methods.MCMC(draws=40, warmup=20, chains=4))

    with pytest.warns(inlavb.InlavbWarning):  # So short a run has not converged, and its noise is large.
        first, second = (fit(*guise) for guise in guises(0))
    assert max(gap(first.fixed, second.fixed), gap(first.hyper, second.hyper)) < 0.01


def test_a_survival_pilot_ignores_the_unit_of_time():
    data = simulate(3)
    formula = 'Surv(time * unit, event) ~ x + f(east, north, model="matern")'
    days, years = (inlavb.fit(formula, data.assign(unit=unit), "weibull", method="laplace") for unit in (365.25, 1))
    pilots = [fit._state.posterior.model.hypers.initial for fit in (days, years)]
    np.testing.assert_allclose(*pilots, atol=1e-4)
