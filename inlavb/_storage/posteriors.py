"""Posteriors as arrays under the names of the model's components and hyperparameters."""

from numbers import Real
from types import SimpleNamespace
from typing import Any

import numpy as np

from inlavb._distributions.marginal import Marginal, grid_of
from inlavb._errors import InlavbError
from inlavb._inference.conditional.approximation import Conditional
from inlavb._inference.hyper.skewed_normal import NormalScores
from inlavb._inference.hyper.weighted_points import Integration
from inlavb._inference.mfvb.grid_factor import GridFactor
from inlavb._inference.mfvb.wishart_factor import WishartFactor
from inlavb._inference.posteriors.base import Posterior, Verdict
from inlavb._inference.posteriors.draws import SampledPosterior, Trace
from inlavb._inference.posteriors.mean_field import FactorisedPosterior
from inlavb._inference.posteriors.mixture import MixedPosterior
from inlavb._storage.checks import reals, require, typed
from inlavb._storage.keys import Keys
from inlavb._types import Array

_COMMON = {
    "description": str,
    "log_evidence": Real,
    "error": Real,
    "findings": list,
    "notes": list,
    "diagnostics": dict,
}
_RULE = {"log_evidence": Real, "description": str, "findings": list, "error": Real, "spacing": Real}
_ROUNDING = 1e-9  # In a sum of weights.
_GRID = ("points", "density", "cdf")
Stored = dict[str, Any]


def describe_posterior(posterior: Posterior, keys: Keys) -> Stored:
    if type(posterior) not in _KINDS:
        raise InlavbError(f"A posterior of the kind {type(posterior).__name__} cannot be saved. Use another method.")
    kind, describe, _ = _KINDS[type(posterior)]
    return {"kind": kind} | {name: getattr(posterior, name) for name in _COMMON} | describe(posterior, keys)


def rebuild_posterior(stored: Stored, keys: Keys) -> Posterior:
    posterior = {kind: rebuild for kind, _, rebuild in _KINDS.values()}[stored["kind"]](stored, keys)
    for name, value in typed(stored, _COMMON).items():
        setattr(posterior, name, value)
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
    count = len(reals(stored["log_density"], "log_density", None, finite=False))
    order = keys.order_of_entries(stored["entries"])
    entries = len(stored["entries"]["rows"])
    thirds = reals(stored["third_derivatives"], "third_derivatives", count, None, finite=False, single=True)
    require(count and thirds.shape[1] in (0, keys.model.row_count), "third_derivatives")
    sites = reals(stored["sites"], "sites", count, None, finite=False)
    require(sites.shape[1] <= 2 * keys.model.row_count, "sites")
    batches = {
        "theta": keys.join_theta(stored["theta"], count),
        "log_density": stored["log_density"],
        "gradient": keys.join_theta(stored["gradient"], count),
        "state": np.hstack([keys.join_field(stored["mode"], count), sites]),
        "mean": keys.join_field(stored["mean"], count),
        "precision": reals(stored["precision"], "precision", count, entries).take(order, axis=1),
        "covariance": reals(stored["covariance"], "covariance", count, entries, finite=False).take(order, axis=1),
        "thirds": thirds,
    }
    return [Conditional(**{name: batch[member] for name, batch in batches.items()}) for member in range(count)]


def _describe_mixture(posterior: MixedPosterior, keys: Keys) -> Stored:
    integration, hypers = posterior.integration, keys.model.hypers
    grids = [dict(zip(_GRID, grid_of(one))) for one in integration.marginals]
    return {
        "points": _describe_points(integration.points, keys),
        "weights": integration.weights,
        "rule": {name: getattr(integration, name) for name in _RULE},
        "marginals": {hyper.name: grids[hypers.places[hyper.name]] for hyper in hypers.free},
        "exact_skewness": {"targets": posterior.exact_targets, "points": posterior.affordable},
        "typical_anchors": posterior.typical_anchors,
        "verdict": posterior.verdict and posterior.verdict._asdict(),
    } | _describe_draws_of_theta(integration, keys)


def _describe_draws_of_theta(integration: Integration, keys: Keys) -> Stored:
    """What a rule needs, beyond its points and marginals, to draw θ. A rule that is unknown here must not be lost."""
    if type(integration) is NormalScores:
        return {"scores": {"ridges": keys.split_theta(integration.ridges.T), "white": integration.white}}
    if type(integration) is not Integration:
        raise InlavbError(f"An integration of the kind {type(integration).__name__} cannot be saved.")
    return {} if integration.joint is None else {"joint": keys.split_theta(integration.joint)}


def _rebuild_mixture(stored: Stored, keys: Keys) -> Posterior:
    posterior = MixedPosterior(keys.model, _rebuild_integration(stored, keys), "")
    budget = typed(stored["exact_skewness"], {"targets": Real, "points": int})
    posterior.exact_targets = budget["targets"]
    posterior.affordable = budget["points"]
    posterior.typical_anchors = stored.get("typical_anchors") is True
    if stored.get("verdict") is not None:
        posterior.verdict = Verdict(**typed(stored["verdict"], {"error": Real, "worst": str | None, "unclear": bool}))
    return posterior


def _rebuild_integration(stored: Stored, keys: Keys) -> Integration:
    points = _rebuild_points(stored["points"], keys)
    hypers = keys.model.hypers
    require(all(len(stored["marginals"][hyper.name]) == hyper.size for hyper in hypers.free), "marginals")
    marginals = [_marginal(grid) for hyper in hypers.free for grid in stored["marginals"][hyper.name]]
    kind: type[Integration] = Integration
    options = typed(stored["rule"], _RULE)
    if "scores" in stored:
        kind = NormalScores
        options["ridges"] = np.ascontiguousarray(keys.join_theta(stored["scores"]["ridges"], hypers.size).T)
        options["white"] = reals(stored["scores"]["white"], "white", len(points), hypers.size)
    if "joint" in stored:
        count = len(stored["joint"][hypers.free[0].name])
        require(count > 0, "joint")
        options["joint"] = keys.join_theta(stored["joint"], count)
    weights = reals(stored["weights"], "weights", len(points))
    require((weights >= 0).all() and abs(weights.sum() - 1) < _ROUNDING, "weights")
    # The stored weights are final. Given to the constructor, they would be pruned and normalised again.
    integration = kind(points, np.ones(len(points)), marginals, **options)
    integration.points = points
    integration.theta = np.array([point.theta for point in points])
    integration.weights = weights
    return integration


def _marginal(grid: Stored) -> Marginal:
    points, density, cumulative = _on_one_grid(grid, _GRID)
    return Marginal(points, density, cumulative)


def _on_one_grid(stored: Stored, names: tuple[str, ...]) -> list[Array]:
    """The first of the names is the grid itself."""
    count = len(reals(stored[names[0]], names[0], None))
    require(count > 1, names[0])
    return [reals(stored[name], name, count, finite=False) for name in names]


def _describe_factors(posterior: FactorisedPosterior, keys: Keys) -> Stored:
    factors: Stored = {}
    for factor in posterior.factors:
        if isinstance(factor, GridFactor):
            factors[factor.hyper.name] = {"points": factor.points, "widths": factor.widths, "logs": factor.logs}
        else:
            assert isinstance(factor, WishartFactor)
            factors[factor.hyper.name] = {"subjects": factor.subjects, "location": factor.location}
    points = _describe_points(posterior.single.integration.points, keys)
    return {"points": points, "factors": factors, "seed": posterior.seed, "centred": posterior.centred}


def _rebuild_factors(stored: Stored, keys: Keys) -> Posterior:
    (point,), factors = _rebuild_points(stored["points"], keys), {}
    for hyper in keys.model.hypers.free:
        factors[hyper.name] = _factor(hyper, stored["factors"][hyper.name])
    moments = SimpleNamespace(mean=point.mean[None], covariance=point.covariance[None])
    state: Any = SimpleNamespace(
        parameters=SimpleNamespace(factors=factors),
        elbo=point.log_density,
        precision=point.precision[None],
        moments=moments,
    )
    posterior = FactorisedPosterior(keys.model, state, "", stored["seed"])
    if stored.get("centred"):
        posterior.restore(keys.model)
    return posterior


def _factor(hyper: Any, stored: Stored) -> GridFactor | WishartFactor:
    if "subjects" not in stored:
        require(hyper.size == 1, hyper.name)
        return GridFactor(hyper, *_on_one_grid(stored, ("points", "widths", "logs")))
    typed(stored, {"subjects": int})
    return WishartFactor(hyper, stored["subjects"], reals(stored["location"], "location", hyper.size))


def _describe_draws(posterior: SampledPosterior, keys: Keys) -> Stored:
    trace = posterior.trace
    return {
        "theta": keys.split_theta(posterior.theta),
        "fields": keys.split_field(posterior.fields),
        "trace": {"theta": keys.split_theta(trace.theta), "nodes": trace.nodes, "values": trace.values},
    }


def _rebuild_draws(stored: Stored, keys: Keys) -> Posterior:
    fields = keys.join_field(stored["fields"], None)
    trace = stored["trace"]
    nodes = keys.own_nodes(trace["nodes"])
    values = reals(trace["values"], "trace", None, len(nodes))
    require(len(fields) and len(values), "draws")
    order = np.argsort(nodes)
    whole = Trace(keys.join_theta(trace["theta"], len(values)), nodes[order], values.take(order, axis=1))
    return SampledPosterior(keys.model, keys.join_theta(stored["theta"], len(fields)), fields, "", trace=whole)


_KINDS: dict[type, tuple[str, Any, Any]] = {
    MixedPosterior: ("mixture", _describe_mixture, _rebuild_mixture),
    FactorisedPosterior: ("factors", _describe_factors, _rebuild_factors),
    SampledPosterior: ("draws", _describe_draws, _rebuild_draws),
}
