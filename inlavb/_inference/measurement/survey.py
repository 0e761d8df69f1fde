"""Probes at a few of a fit's points, and what their draws say of the whole posterior."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import special

from inlavb._distributions.mixture import Mixture
from inlavb._inference.measurement import shifts
from inlavb._inference.measurement.jackknife import replicated
from inlavb._inference.measurement.placement import choose_nodes, choose_points
from inlavb._inference.measurement.probe import Probe, draw_work, step_work
from inlavb._inference.measurement.tilt import Tilt, fit_tilt
from inlavb._inference.parallel.runner import Runner
from inlavb._inference.posteriors.mixture import MixedPosterior
from inlavb._types import Array

_FEWEST_POINTS, _MOST_POINTS = 5, 20
_FEWEST_CHAINS, _MOST_CHAINS = 8, 64
_MOVES = 14  # What the work should allow each chain, so that most of it is not burn-in.
_WORTH_THREADS = 3e6  # Nanoseconds a step. Below, threads wait for Python's lock.


class Survey:
    """`terms` holds the watched nodes of each term. They follow the coefficients in every table of nodes."""

    def __init__(self, posterior: MixedPosterior, seed: int, work: float) -> None:
        self.model = model = posterior.model
        self.integration = integration = posterior.integration

        affordable = work / (_MOVES * draw_work(model, 2))  # Chains, at all the points together.
        wanted = min(6 + 2 * model.hypers.size, _MOST_POINTS)
        # A quadratic in each coordinate takes more points than there are coordinates, lest chance confound them.
        fewest = min(_FEWEST_POINTS + model.hypers.size // 3, wanted)
        self.placement = choose_points(integration, int(np.clip(affordable / _FEWEST_CHAINS, fewest, wanted)))
        places = self.placement.places
        count = 2 ** int(np.log2(np.clip(affordable / len(places), _FEWEST_CHAINS, _MOST_CHAINS)))
        self._threaded = count * step_work(model) > _WORTH_THREADS

        self.terms = choose_nodes(model, np.random.default_rng(seed))
        watched = np.concatenate([model.coefficients, *self.terms.values()])
        self._own = shifts.Quantiles(_as_reported(posterior, self.terms))
        tasks = [(model, integration.points[place], watched, count, [seed, place]) for place in places]
        self.probes: list[Probe] = self._map(Probe, tasks)

    def extend(self, work: float) -> None:
        """Until the probes have taken about so much work in all, the noisier ones the more (Neyman 1934)."""
        theta = self.integration.theta - self.integration.weights @ self.integration.theta
        theta_sd = np.sqrt(self.integration.weights @ theta**2)
        noisiness = np.nan_to_num([probe.noisiness(theta_sd) for probe in self.probes], posinf=0)
        costs = np.array([probe.move_work for probe in self.probes])
        # A few draws may hide a probe's noise, so none is left out.
        wishes = self.placement.shares * (noisiness + np.median(noisiness) / 2 + 1e-9) / np.sqrt(costs)
        done = np.array([len(probe.chains.accepted) for probe in self.probes])
        wanting = np.maximum(wishes * work / (wishes @ costs) - done, 0)
        left = max(work - done @ costs, 0)
        moves = np.rint(wanting * left / max(wanting @ costs, 1.0)).astype(int)
        self._map(Probe.extend, list(zip(self.probes, moves)))

    @property
    def stuck(self) -> float:
        """The share of θ's posterior where the chains can hardly move, so far off is the Gaussian."""
        return float(self.placement.weights @ [probe.stuck for probe in self.probes])

    def tilt(self) -> Tilt:
        slope_errors = np.stack([np.mean(probe.slope_errors, axis=0) for probe in self.probes], axis=1)
        theta = self.integration.theta[self.placement.places]
        return fit_tilt(self.integration.marginals, theta, self.placement.shares, replicated(slope_errors))

    def shifts_by_weights(self, tilt: Tilt) -> Array:
        """In the watched nodes, when the points' weights are corrected."""
        logs = np.log(self.integration.weights) + tilt.replicates(self.integration.theta)
        return self._own.reweighted(special.softmax(logs, axis=1))

    def shifts_by_conditionals(self) -> Array:
        """In the watched nodes, when the components are corrected."""
        placement = self.placement
        return shifts.of_conditionals(self._own.mixture, placement.places, placement.weights, self.probes, self._own.sd)

    def _map(self, function: Callable[..., Any], tasks: list[tuple]) -> list[Any]:
        if not self._threaded:
            return [function(*task) for task in tasks]
        with Runner() as runner:  # The probes keep their factors, so they stay in this process.
            return runner.map(function, tasks, self.model.analysis.memory)


def _as_reported(posterior: MixedPosterior, terms: dict[str, Array]) -> Mixture:
    """The watched nodes' marginals. They are asked for table by table, since a table's skewness depends on its size."""
    tables = [posterior.nodes(nodes) for nodes in (posterior.model.coefficients, *terms.values()) if len(nodes)]
    return replace(
        tables[0],
        mean=np.hstack([table.mean for table in tables]),
        sd=np.hstack([table.sd for table in tables]),
        skewness=np.hstack([table.skewness for table in tables]),
    )
