"""The coefficients' posterior covariance."""

import numpy as np
import pandas as pd

from inlavb._inference.posteriors.base import Posterior
from inlavb._inference.posteriors.covariances import Covariances
from inlavb._inference.posteriors.mean_field import FactorisedPosterior
from inlavb._inference.posteriors.mixture import MixedPosterior
from inlavb._machine import one_blas_thread
from inlavb._results.prediction.joint import draw_parameters
from inlavb._results.state import FitState
from inlavb._types import Array

_DRAWS = 20_000


def covariance(state: FitState) -> pd.DataFrame:
    """The coefficients' posterior covariance, labelled as `fixed` is.

    Its diagonal is the square of that table's `sd`. A coefficient that is held fixed has zeros.

    Examples
    --------
    >>> import inlavb
    >>> fit = inlavb.fit("CRIME ~ INC + HOVAL", inlavb.datasets.load("columbus"))
    >>> fit.covariance().loc["INC", ["INC", "HOVAL"]].round(2).tolist()
    [0.12, -0.02]
    """
    nodes = np.array([node for node, _ in state.coefficients.values()], dtype=np.int64)
    measured = [name for name in state.measured if name not in state.held_hypers]
    free = np.flatnonzero(np.r_[nodes >= 0, [name in measured for name in state.measured]])
    correlations = np.zeros((len(state.fixed), len(state.fixed)))
    if len(free):
        with one_blas_thread():
            nodes = nodes[nodes >= 0]
            matrix = _with_measured(state, nodes, measured) if measured else _of_nodes(state, state.posterior, nodes)
        sds = np.sqrt(np.diag(matrix))
        correlations[np.ix_(free, free)] = matrix / np.outer(sds, sds)
    sds = state.fixed["sd"].to_numpy()
    return pd.DataFrame(correlations * np.outer(sds, sds), state.fixed.index, state.fixed.index)


def _with_measured(state: FitState, nodes: Array, names: list[str]) -> Array:
    """The coefficients of `me(...)` are part of θ."""
    theta, values = draw_parameters(state, nodes, _DRAWS, state.generator())
    quantities = state.quantities(theta)
    return np.atleast_2d(np.cov([*values.T, *(quantities[name] for name in names)]))


def _of_nodes(state: FitState, posterior: Posterior, nodes: Array) -> Array:
    if isinstance(posterior, FactorisedPosterior):
        posterior = posterior.single
    if not isinstance(posterior, MixedPosterior):
        return np.atleast_2d(np.cov(draw_parameters(state, nodes, _DRAWS, state.generator())[1].T))
    integration = posterior.integration
    rows, columns = np.meshgrid(nodes, nodes)
    covariances = Covariances(posterior.model, integration, rows.ravel(), columns.ravel())
    within = sum(weight * covariances.at(np.array([point]))[0] for point, weight in enumerate(integration.weights))
    means = np.array([point.mean[nodes] for point in integration.points])
    means -= integration.weights @ means
    return np.reshape(within, rows.shape) + (means.T * integration.weights) @ means
