"""What the default does on models that strain it."""

import numpy as np
import pandas as pd
import pytest
from scipy import special

import inlavb
from inlavb import priors as p
from inlavb._inference.automatic import Route, choose_route
from inlavb._inference.conditional.laplace import Laplace
from inlavb._inference.conditional.refinement import Errors, refinement


@pytest.mark.parametrize(
    ("errors", "curvatures", "work", "route"),
    [
        (Errors(0.01, 0.02), [5], 1e5, Route.LAPLACE),
        (Errors(0.01, 0.3), [5], 1e5, Route.REFINED),
        (Errors(0.01, 0.3), [5], 1e9, Route.SHIFTED),
        (Errors(0.01, 1.0), [5], 1e9, Route.REFINED),
        (Errors(0.01, 1.0), [900, 400], 1e5, Route.SHIFTED),
        (Errors(0.3, 0.0), [900], 1e9, Route.REFINED),
        (Errors(0.3, 0.0), [], 1e5, Route.REFINED),
    ],
)
def test_the_route_follows_the_trial(errors, curvatures, work, route):
    assert choose_route(errors, np.array(curvatures, float), work) is route


def matched(seed, sets, size):
    generator = np.random.default_rng(seed)
    x = generator.normal(size=(sets, size)) + 2 * generator.normal(size=(sets, 1))
    chosen = np.argmax(0.6 * x + generator.gumbel(size=x.shape), axis=1)
    case = np.arange(size) == chosen[:, None]
    return x, case, pd.DataFrame({"y": case.ravel().astype(int), "x": x.ravel(), "set": np.arange(sets).repeat(size)})


@pytest.mark.parametrize("size", [2, 5])
def test_matched_sets_give_conditional_logistic_regression(size):
    x, case, data = matched(size, 200, size)
    fit = inlavb.fit("y ~ 0 + x + (1 | set)", data, "poisson", priors={"set.sd": p.Fixed(300), "x": p.Flat()})
    assert "quadrature over the groups" in fit._posterior.description

    grid = np.linspace(-0.5, 2, 2001)
    eta = x[:, :, None] * grid
    mass = special.softmax((eta[case] - special.logsumexp(eta, axis=1)).sum(axis=0))
    mean = mass @ grid
    sd = np.sqrt(mass @ (grid - mean) ** 2)
    assert fit.fixed.loc["x", "sd"] == pytest.approx(sd, rel=0.04)
    assert fit.fixed.loc["x", "mean"] == pytest.approx(mean, abs=0.1 * sd)


@pytest.fixture(scope="module")
def grouped():
    data = matched(0, 30, 4)[2].assign(z=np.random.default_rng(1).normal(size=120))
    model = inlavb.fit("y ~ x + z + (1 | set)", data, "poisson", method="laplace")._assembly.model
    return model, refinement(model, Laplace(model)(np.array([[1.5]]), None)[0])


def test_the_corrected_covariance_is_the_inverse_of_the_corrected_precision(grouped):
    model, sites = grouped
    assert sites.within_groups
    (point,) = sites(np.array([[1.0]]), None)
    rows, columns = model.pattern.rows, model.pattern.columns
    dense = np.zeros((model.size, model.size))
    dense[rows, columns] = dense[columns, rows] = point.precision
    np.testing.assert_allclose(point.covariance, np.linalg.inv(dense)[rows, columns], atol=1e-10)


def test_a_point_hardly_depends_on_the_rest_of_its_batch(grouped):
    _, sites = grouped
    theta = np.array([[-3.0], [-2.0], [-1.0], [0.0], [3.0]])
    together = [point.log_density for point in sites(theta, None)]
    alone = [sites(one[None], None)[0].log_density for one in theta]
    np.testing.assert_allclose(together, alone, atol=2e-3)


def test_student_noise_about_a_node_a_row_against_quadrature():
    """With independent effects and the rest held, each row's likelihood is one integral."""
    generator = np.random.default_rng(3)
    y = generator.normal(0, 0.6, 80) + generator.standard_t(4, 80) / 2**0.5
    priors = {"student.sd": p.Fixed(1), "student.df": p.Fixed(4), "row.sd": p.PCSd(3, 0.01)}
    fit = inlavb.fit("y ~ 0 + (1 | row)", pd.DataFrame({"y": y, "row": np.arange(80)}), "student", priors=priors)

    sds = np.linspace(1e-3, 2.5, 500)
    scores = np.linspace(-7, 7, 281)
    densities = (1 + (y[:, None, None] - sds[:, None] * scores) ** 2 / 2) ** -2.5 @ np.exp(-(scores**2) / 2)
    mass = special.softmax(np.log(densities).sum(axis=0) + np.log(0.01) / 3 * sds)
    exact = np.interp([0.025, 0.5, 0.975], np.cumsum(mass) - mass / 2, sds)
    found = fit.hyper.loc["row.sd"]
    np.testing.assert_allclose(found[["q0.025", "q0.5", "q0.975"]].to_numpy(float), exact, atol=0.08 * found["sd"])
