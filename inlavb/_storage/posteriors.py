"""Posteriors as arrays under the names of the model's components and hyperparameters."""

from types import SimpleNamespace
from typing import Any

import numpy as np

from inlavb._distributions.marginal import Marginal, grid_of
from inlavb._errors import InlavbError
from inlavb._inference.conditional.approximation import Conditional
from inlavb._inference.hyper.weighted_points import Integration
from inlavb._inference.mfvb.grid_factor import GridFactor
from inlavb._inference.mfvb.wishart_factor import WishartFactor
from inlavb._inference.posteriors.base import Posterior
from inlavb._inference.posteriors.draws import SampledPosterior, Trace
from inlavb._inference.posteriors.mean_field import FactorisedPosterior
from inlavb._inference.posteriors.mixture import MixedPosterior
from inlavb._storage.keys import Keys
from inlavb._types import Array

_COMMON = ("description", "log_evidence", "error", "findings", "notes", "diagnostics")
_RULE = ("log_evidence", "description", "findings", "error", "spacing")
Stored = dict[str, Any]


def describe_posterior(posterior: Posterior, keys: Keys) -> Stored:
    if type(posterior) not in _KINDS:
        raise InlavbError(f"A posterior of the kind {type(posterior).__name__} cannot be saved. Use another method.")
    kind, describe, _ = _KINDS[type(posterior)]
    return {"kind": kind} | {name: getattr(posterior, name) for name in _COMMON} | describe(posterior, keys)


def rebuild_posterior(stored: Stored, keys: Keys) -> Posterior:
    posterior = {kind: rebuild for kind, _, rebuild in _KINDS.values()}[stored["kind"]](stored, keys)
    for name in _COMMON:
        setattr(posterior, name, stored[name])
    return posterior


def _describe_points(points: list[Conditional], keys: Keys) -> Stored:
    def stacked(name: str) -> Array:
        return np.array([getattr(point, name) for point in points])

    states, size = stacked("state"), keys.model.size
    return {
        "theta": keys.split_theta(stacked("theta")),
        "log_density": stacked("log_density"),
        "gradient": keys.split_theta(stacked("gradient")),
        "mode": keys.split_field(states[:, :size]),
        "sites": states[:, size:],
        "mean": keys.split_field(stacked("mean")),
        "entries": keys.entries(),
        "precision": np.array([point.precision_in(keys.model) for point in points]),
        "covariance": stacked("covariance"),
        "third_derivatives": stacked("thirds"),
    }


def _rebuild_points(stored: Stored, keys: Keys) -> list[Conditional]:
    count, order = len(stored["log_density"]), keys.order_of_entries(stored["entries"])
    rows = keys.model.row_count
    if stored["third_derivatives"].shape[1] not in (0, rows):
        raise ValueError("the third derivatives are not one for each row")
    batches = {
        "theta": keys.join_theta(stored["theta"], count),
        "log_density": stored["log_density"],
        "gradient": keys.join_theta(stored["gradient"], count),
        "state": np.hstack([keys.join_field(stored["mode"]), stored["sites"]]),
        "mean": keys.join_field(stored["mean"]),
        "precision": stored["precision"].take(order, axis=1),
        "covariance": stored["covariance"].take(order, axis=1),
        "thirds": stored["third_derivatives"],
    }
    return [Conditional(**{name: batch[member] for name, batch in batches.items()}) for member in range(count)]


def _describe_mixture(posterior: MixedPosterior, keys: Keys) -> Stored:
    integration, hypers = posterior.integration, keys.model.hypers
    grids = [dict(zip(("points", "density", "cdf"), grid_of(one))) for one in integration.marginals]
    return {
        "points": _describe_points(integration.points, keys),
        "weights": integration.weights,
        "rule": {name: getattr(integration, name) for name in _RULE},
        "marginals": {hyper.name: grids[hypers.places[hyper.name]] for hyper in hypers.free},
        "exact_skewness": {"targets": posterior.exact_targets, "points": posterior.affordable},
    }


def _rebuild_mixture(stored: Stored, keys: Keys) -> Posterior:
    points = _rebuild_points(stored["points"], keys)
    grids = [grid for hyper in keys.model.hypers.free for grid in stored["marginals"][hyper.name]]
    marginals = [Marginal(grid["points"], grid["density"], grid["cdf"]) for grid in grids]
    # The stored weights are final. Given to the constructor, they would be pruned and normalised again.
    integration = Integration(points, np.ones(len(points)), marginals, **stored["rule"])
    integration.points, integration.theta = points, np.array([point.theta for point in points])
    integration.weights = stored["weights"].reshape(len(points))
    posterior = MixedPosterior(keys.model, integration, "")
    budget = stored["exact_skewness"]
    posterior.exact_targets, posterior.affordable = budget["targets"], budget["points"]
    return posterior


def _describe_factors(posterior: FactorisedPosterior, keys: Keys) -> Stored:
    factors: Stored = {}
    for factor in posterior.factors:
        if isinstance(factor, GridFactor):
            factors[factor.hyper.name] = {"points": factor.points, "widths": factor.widths, "logs": factor.logs}
        else:
            assert isinstance(factor, WishartFactor)
            factors[factor.hyper.name] = {"subjects": factor.subjects, "location": factor.location}
    points = _describe_points(posterior.single.integration.points, keys)
    return {"points": points, "factors": factors, "seed": posterior.seed}


def _rebuild_factors(stored: Stored, keys: Keys) -> Posterior:
    (point,), factors = _rebuild_points(stored["points"], keys), {}
    for hyper in keys.model.hypers.free:
        parts = stored["factors"][hyper.name]
        kind: Any = WishartFactor if "subjects" in parts else GridFactor
        factors[hyper.name] = kind(hyper, **parts)
    moments = SimpleNamespace(mean=point.mean[None], covariance=point.covariance[None])
    state: Any = SimpleNamespace(
        parameters=SimpleNamespace(factors=factors),
        elbo=point.log_density,
        precision=point.precision[None],
        moments=moments,
    )
    return FactorisedPosterior(keys.model, state, "", stored["seed"])


def _describe_draws(posterior: SampledPosterior, keys: Keys) -> Stored:
    trace = posterior.trace
    return {
        "theta": keys.split_theta(posterior.theta),
        "fields": keys.split_field(posterior.fields),
        "trace": {"theta": keys.split_theta(trace.theta), "nodes": trace.nodes, "values": trace.values},
    }


def _rebuild_draws(stored: Stored, keys: Keys) -> Posterior:
    fields, trace = keys.join_field(stored["fields"]), stored["trace"]
    nodes, values = keys.nodes[trace["nodes"]], trace["values"]
    order = np.argsort(nodes)
    whole = Trace(keys.join_theta(trace["theta"], len(values)), nodes[order], values.take(order, axis=1))
    return SampledPosterior(keys.model, keys.join_theta(stored["theta"], len(fields)), fields, "", trace=whole)


_KINDS: dict[type, tuple[str, Any, Any]] = {
    MixedPosterior: ("mixture", _describe_mixture, _rebuild_mixture),
    FactorisedPosterior: ("factors", _describe_factors, _rebuild_factors),
    SampledPosterior: ("draws", _describe_draws, _rebuild_draws),
}
