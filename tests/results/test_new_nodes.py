"""Rows that need new nodes, or pairs of nodes that the fit never joined, against dense algebra."""

import numpy as np
import pandas as pd
import pytest

import inlavb
from inlavb._inference.posteriors import covariances, target_moments
from inlavb._inference.posteriors.target_moments import TargetMoments
from inlavb._model.owners import owner_batches
from inlavb._results.fit import state_of
from inlavb.priors import Fixed


def panel(rows, periods, groups, seed):
    generator = np.random.default_rng(seed)
    data = pd.DataFrame({"x": generator.normal(size=rows)})
    for name, count in {"t": periods, "g": groups, "h": groups + 3, "s": periods - 2}.items():
        data[name] = generator.permutation(np.arange(rows) % count)
    return data.assign(y=data.x + np.sin(data.t + data.g) + np.cos(data.h) + generator.normal(size=rows))


def dense_moments(state, rows, place):
    """From the whole covariance at one point, and each term's longer prior."""
    model, point = state.posterior.model, state.posterior.integration.points[place]
    targets = state.predictor(None).targets(
        state.assembly.layout, state.predictor(None).observations.frame_of(rows, {})
    )
    covariance = state.posterior.gaussian(slice(place, place + 1)).solve(np.eye(model.size))
    design, noise = targets.design.matrix(), 0
    for extension in targets.extensions:
        part, fitted = extension.component, extension.component.structure.size
        precision = extension.prior._extended.matrix(part.view.values(point.theta[None])).toarray()
        held = extension.prior.constraints.matrix.toarray()
        bordered = np.block([[precision[fitted:, fitted:], held.T], [held, np.zeros((len(held), len(held)))]])
        own = np.linalg.inv(bordered)[: extension.design.size, : extension.design.size]
        shares = extension.design.matrix()
        design[:, part.nodes] -= shares @ own @ precision[fitted:, :fitted]
        noise += np.diag(shares @ own @ shares.T)
    return targets, design @ point.mean, np.sqrt(np.diag(design @ covariance @ design.T) + noise)


@pytest.mark.parametrize("route", ["solves", "wider", "dense"])
@pytest.mark.parametrize(
    "terms",
    [
        'f(g, model="iid", group=t, group_model="ar1", name="a") + (1 | h)',
        'f(t, model="ar1", group=g, name="a") + f(s, model="rw2")',
        'f(t, model="rw1", group=s, group_model="ar1", replicate=half, name="a")',
    ],
)
def test_the_moments_of_rows_with_new_nodes(terms, route, monkeypatch):
    data, new = panel(70, 6, 5, 0), panel(60, 8, 7, 1)
    data["half"], new["half"] = data.g % 2, new.g % 3
    fit = inlavb.fit(f"y ~ x + {terms}", data, priors={"gaussian.sd": Fixed(1), "a.sd": Fixed(0.8)})
    if route == "wider":
        monkeypatch.setattr(covariances, "_FEWEST_SOLVES", -np.inf)
    if route == "dense":
        monkeypatch.setattr(target_moments, "is_sparse", lambda _, extension: not len(extension.boundary))
    state = state_of(fit)
    targets, mean, sd = dense_moments(state, new, 2)
    found = TargetMoments(state.posterior.model, state.posterior.integration, targets).everywhere()
    assert targets.extensions
    np.testing.assert_allclose([found[0][2], found[1][2]], [mean, sd], atol=1e-7)


@pytest.mark.parametrize("most", [0, 4, 100])
def test_batches_give_each_draw_its_owner(most):
    owners = np.random.default_rng(0).geometric(0.1, 300)
    found = np.full(300, -1)
    for some, turns in owner_batches(owners, most):
        assert len(some) <= max(most, 1)
        found[turns] = some
    assert (found == owners).all()
