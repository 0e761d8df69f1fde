"""Starts predicted from the states at earlier values of θ."""

from dataclasses import replace

import numpy as np
import pytest
from engine_checks import model_of, simulate

from inlavb._inference.conditional.laplace import Laplace
from inlavb._inference.conditional.sites import Sites
from inlavb._inference.parallel.runner import Runner
from inlavb._inference.parallel.trail import Trail


@pytest.fixture(scope="module")
def visited():
    model = model_of('count ~ x + f(day, model="rw1") + (1 | g)', simulate(0), "poisson")
    theta = model.hypers.initial + np.random.default_rng(0).uniform(-0.7, 0.7, (21, 2))
    return model, Laplace(model)(theta, None)


def predicted(known, wanted):
    trail = Trail((), known[0])
    trail.add(known)
    return trail.starts(wanted.theta[None], known[0].theta[None], known[0].state[None])[0]


def test_a_prediction_beats_the_neighbour_and_keeps_the_constraints(visited):
    model, (wanted, *known) = visited
    start = predicted(known, wanted)
    assert np.abs(start - wanted.state).max() < 0.02 * np.abs(known[0].state - wanted.state).max()
    np.testing.assert_allclose(model.constraints.matrix @ start, 0, atol=1e-9)


def test_states_at_different_modes_predict_nothing(visited):
    _, (wanted, first, *others) = visited
    jumped = replace(first, theta=first.theta + 1e-3, state=first.state + 1)
    np.testing.assert_array_equal(predicted([first, jumped, *others[:2]], wanted), first.state)


def test_a_predicted_start_that_fails_is_tried_again_from_the_neighbour(visited, monkeypatch):
    model, (wanted, first, second, *_) = visited
    monkeypatch.setattr(Trail, "starts", lambda self, theta, origins, states: states + 1e4)
    with Runner() as runner:
        runner.evaluate(Laplace(model), second.theta[None], [first])
        (found,) = runner.evaluate(Laplace(model), wanted.theta[None], [first])
    assert found.log_density == pytest.approx(wanted.log_density, abs=1e-3)


def test_tasks_neither_use_nor_change_what_the_runner_knows(visited):
    model, (wanted, first, *others) = visited
    with Runner() as runner:
        arguments = Laplace(model), wanted.theta[None], [first]
        (alone,) = runner.evaluate(*arguments)
        runner.evaluate(Laplace(model), np.array([point.theta for point in others]), others)
        for (found,) in runner.map(runner.evaluate, [arguments] * 2):
            np.testing.assert_array_equal(found.state, alone.state)


def test_predicted_sites_keep_positive_weights_and_broken_ones_start_afresh(visited):
    model, (wanted, *_) = visited
    sites = Sites(model, [None])
    (point,) = sites(wanted.theta[None], None)
    overshot = point.state[None].copy()
    overshot[:, -model.row_count :] *= -5
    (again,) = sites(wanted.theta[None], overshot)
    assert again.log_density == pytest.approx(point.log_density, abs=1e-3)
    sites.restrain(point.state[None], overshot)
    assert (overshot[:, -model.row_count :] > 0).all()
