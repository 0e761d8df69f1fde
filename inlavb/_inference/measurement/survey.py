"""Probes at a few of a fit's points, and what their draws say of the whole posterior."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import special

from inlavb._distributions.mixture import Mixture
from inlavb._inference.measurement import shifts
from inlavb._inference.measurement.jackknife import GROUPS, replicated
from inlavb._inference.measurement.placement import choose_nodes, choose_points
from inlavb._inference.measurement.probes import Probes, record_work, step_work
from inlavb._inference.measurement.tilt import Tilt, fit_tilt
from inlavb._inference.parallel.runner import Runner
from inlavb._inference.posteriors.mixture import MixedPosterior
from inlavb._inference.thresholds import DEFAULT
from inlavb._model.model import Model
from inlavb._types import Array

_FEWEST_POINTS, _MOST_POINTS = 5, 20
_THOROUGH = 3  # Times the points. A few that span θ can still mistake one odd corner for a trend.
_AMPLE = 0.75  # Of those.
_MOST_CHAINS = 256  # At a point, to begin with.
_DRAWS = 100  # What the work should allow at each point, so that most of it is not burn-in.
_LEAST_STEP = 1.5e6  # Nanoseconds for a step of all the chains. Below it, more chains cost little beside Python.
_WORTH_THREADS = 6e6  # The same for a batch of points. Below, threads wait for Python's lock.


class Survey:
    """`terms` holds the watched nodes of each term. They follow the coefficients in every table of nodes.

    sparse: whether a `thorough` one would have notably more points.
    """

    def __init__(self, posterior: MixedPosterior, seed: int, work: float, thorough: bool = False) -> None:
        self.model = model = posterior.model
        self.integration = integration = posterior.integration

        step = step_work(model)
        chosen = _point_count(model, work, thorough)
        most = min(_point_count(model, max(work, DEFAULT.measuring_work), True), len(integration.points))
        self.sparse = chosen < _AMPLE * most
        self.placement = choose_points(integration, chosen, model)
        places = self.placement.places
        points = [integration.points[place] for place in places]
        count = 2 ** int(np.log2(np.clip(_LEAST_STEP / step / len(places), GROUPS, _MOST_CHAINS)))

        self.terms = choose_nodes(model)
        watched = np.concatenate([model.coefficients, *self.terms.values()])
        self._own = shifts.Quantiles(_as_reported(posterior, self.terms))
        at_places = replace(
            self._own.mixture,
            weights=self.placement.weights,
            mean=np.array([point.mean[watched] for point in points]),
            sd=np.sqrt(np.maximum([point.covariance[model.pattern.diagonal[watched]] for point in points], 0)),
            anchors=self._own.mixture.anchors[places],
        )
        self._at_places = shifts.Quantiles(at_places)

        at_once = int(np.ceil(_WORTH_THREADS / (count * step)))
        self._batches = [slice(first, first + at_once) for first in range(0, len(points), at_once)]
        tasks = [
            (model, points[batch], watched, self._at_places.values, count, [seed, batch.start])
            for batch in self._batches
        ]
        self._probes: list[Probes] = self._map(Probes, tasks)

    @property
    def spent(self) -> float:
        """Roughly the nanoseconds of all the chains so far."""
        return sum(probes.spent for probes in self._probes)

    @property
    def recorded(self) -> float:
        """The same without their burn-in. The noise falls as the root of this."""
        return float(sum(probes.draws @ probes.draw_work for probes in self._probes))

    def extend(self, work: float) -> None:
        """By about so much work, of which the noisier points get the more (Neyman 1934)."""
        theta = self.integration.theta - self.integration.weights @ self.integration.theta
        theta_sd = np.sqrt(self.integration.weights @ theta**2)
        noisiness = np.nan_to_num(self._joined(lambda probes: probes.noisiness(theta_sd)), posinf=0)
        costs = self._joined(lambda probes: probes.draw_work)
        done = self._joined(lambda probes: probes.draws)
        # A few draws may hide a point's noise, so none is left out.
        wishes = self.placement.shares * (noisiness + np.median(noisiness) / 2 + 1e-9) / np.sqrt(costs)
        wanting = np.maximum(wishes * (work + done @ costs) / (wishes @ costs) - done, 0)
        draws = wanting * work / max(wanting @ costs, 1.0)
        counts = self._joined(lambda probes: np.full(len(probes.draws), probes.chains.count))
        neediest = np.argmax(draws / counts)
        draws[neediest] = max(draws[neediest], counts[neediest])  # Rounding must not leave every chain idle.
        self._map(Probes.extend, [(probes, draws[batch]) for probes, batch in zip(self._probes, self._batches)])

    @property
    def stuck(self) -> float:
        """The share of θ's posterior where the chains can hardly move, so far off is the Gaussian."""
        return float(self.placement.weights @ self._joined(lambda probes: probes.stuck))

    def tilt(self) -> Tilt:
        slope_errors = self._joined(Probes.slope_errors).swapaxes(0, 1)
        theta = self.integration.theta[self.placement.places]
        return fit_tilt(self.integration.marginals, theta, self.placement.shares, replicated(slope_errors))

    def shifts_by_weights(self, tilt: Tilt) -> Array:
        """In the watched nodes, when the points' weights are corrected."""
        logs = np.log(self.integration.weights) + tilt.replicates(self.integration.theta)
        return self._own.reweighted(special.softmax(logs, axis=1))

    def shifts_by_conditionals(self) -> Array:
        """In the watched nodes, when the components at the chosen points give way to the exact conditionals."""
        by_point = map(np.concatenate, zip(*(probes.conditionals() for probes in self._probes)))
        mean, below = (replicated(np.tensordot(self.placement.weights, table, 1)) for table in by_point)
        return self._at_places.shifts(mean, below) * self._at_places.sd / self._own.sd

    def _joined(self, by_point: Callable[[Probes], Array]) -> Array:
        return np.concatenate([by_point(probes) for probes in self._probes])

    def _map(self, function: Callable[..., Any], tasks: list[tuple]) -> list[Any]:
        if len(tasks) < 3:
            return [function(*task) for task in tasks]
        with Runner() as runner:  # The probes keep their factors, so they stay in this process.
            return runner.map(function, tasks, self.model.analysis.memory)


def _point_count(model: Model, work: float, thorough: bool) -> int:
    affordable = work / (_DRAWS * (2 * step_work(model) + record_work(model)))
    wanted = min(6 + 2 * model.hypers.size, _MOST_POINTS)
    # A quadratic in each coordinate takes more points than there are coordinates, lest chance confound them.
    fewest = min(_FEWEST_POINTS + model.hypers.size // 3, wanted)
    return int(np.clip(affordable, fewest, wanted * (_THOROUGH if thorough else 1)))


def _as_reported(posterior: MixedPosterior, terms: dict[str, Array]) -> Mixture:
    """The watched nodes' marginals. They are asked for table by table, since a table's skewness depends on its size."""
    tables = [posterior.nodes(nodes) for nodes in (posterior.model.coefficients, *terms.values()) if len(nodes)]
    return replace(
        tables[0],
        mean=np.hstack([table.mean for table in tables]),
        sd=np.hstack([table.sd for table in tables]),
        skewness=np.hstack([table.skewness for table in tables]),
    )
