"""The posterior of a Cox fit's twin, which has its smooth baseline in the likelihood, without a whole second fit.

The two models share their hyperparameters and nearly agree. So the twin keeps the fit's points, with each weight times
exp Δ(θ), where Δ is the gap between the two models' log densities under one approximation. That keeps whatever
corrections the fit made to p(θ | y). The twin is solved at a few points, and interpolated at the rest.
"""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np
from scipy.special import logsumexp, softmax

from inlavb._assembly.assemble import Assembly
from inlavb._inference.conditional.approximation import Conditional
from inlavb._inference.conditional.laplace import Laplace, first_order_mean
from inlavb._inference.conditional.refinement import refinement
from inlavb._inference.conditional.sites import Sites
from inlavb._inference.parallel.runner import Runner
from inlavb._inference.posteriors.base import Posterior
from inlavb._inference.posteriors.mixture import MixedPosterior
from inlavb._machine import one_blas_thread
from inlavb._model.model import Model
from inlavb._results.assessment.pivots import Pivots
from inlavb._results.core import Call
from inlavb._types import Array
from inlavb.methods._base import Method, run_method

_FEATURE_ERROR = 0.02  # In posterior sds, at which the first points are enough to be tested.
_FIELD_ERROR = 0.02  # The same for the twin's own nodes, at the points that are interpolated worst.
_GAP_ERROR = 0.05  # Of Δ at those points.
_TESTED = 4  # The most points in each test.
_NODES_OF_A_TERM = 200  # So many stand for all.
_THETA_FEATURE = 0.1  # Among the features, the size of θ's own standard scores.
_PRODUCT_FEATURE = 0.02  # The same for products of their principal components.
_WIDEST_GAP = 0.7  # The sd of Δ, beyond which the twin's θ lies too far from the fit's points.
_WIDEST_DRAWN_GAP = 0.15  # The same where rows need draws, since those follow the fit's own marginals of θ.
_CORRECTED = 0.02  # A log density further than this from Laplace's was corrected.


def twin_posterior(call: Call, fitted: Posterior, twin: Assembly, method: Method) -> Posterior:
    """`method` fits the twin anew if it cannot follow the fit."""
    with one_blas_thread(), Runner(seed=call.seed) as runner:
        same = twin.model.hypers.names == fitted.model.hypers.names
        if same and type(fitted) is MixedPosterior and call.method.name in ("auto", "laplace", "vbc"):
            drawn = not all(
                one.has_row_likelihood and one.row_likelihood().has_lines for one in twin.predictors.values()
            )
            with suppress(_TooFarError):
                return _followed(fitted, twin.model, runner, drawn)
    # A new runner, since the last one would start from the states that it has seen.
    with one_blas_thread(), Runner(seed=call.seed) as runner:
        return run_method(method, twin.model, runner)


class _TooFarError(Exception):
    """The twin cannot be solved at the fit's points, or its posterior lies elsewhere."""


def _followed(fitted: MixedPosterior, model: Model, runner: Runner, drawn: bool) -> MixedPosterior:
    """If the criteria will be `drawn`, every point is solved, since draws need its precision."""
    integration = fitted.integration
    weights = integration.weights
    pivots = Pivots(_features(fitted), weights)
    solved = _Solved(fitted, model, integration.points[pivots.chosen[0]], runner)
    tested = int(np.clip(len(weights) // 4, 1, _TESTED))
    error = np.inf
    while len(pivots.chosen) < len(weights) and (drawn or error > 1):
        known = pivots.shares()
        count = len(pivots.chosen)
        fewest = len(weights) if drawn and count > 1 else count + tested
        while len(pivots.chosen) < len(weights) and (len(pivots.chosen) < fewest or pivots.error > _FEATURE_ERROR):
            pivots.add()
        error = solved.add(pivots.chosen[count:], known[pivots.chosen[count:]])

    shares = pivots.shares()
    gaps = shares @ solved.gaps
    if not weights @ (gaps - weights @ gaps) ** 2 < (_WIDEST_DRAWN_GAP if drawn else _WIDEST_GAP) ** 2:
        raise _TooFarError
    points = solved.interpolated(range(len(weights)), shares)
    for place, point in zip(pivots.chosen, solved.points):
        points[place] = point
    log_evidence = fitted.log_evidence + logsumexp(gaps, b=weights) + solved.level
    moved = replace(integration, points=points, weights=softmax(np.log(weights) + gaps), log_evidence=log_evidence)
    return MixedPosterior(model, moved, "")


def _start(fitted: Model, model: Model, point: Conditional) -> Conditional | None:
    """The fit's field without its hidden nodes, if the twin has the same terms."""
    shared = [part for part in fitted.components if not part.hidden]
    if [part.structure.size for part in shared] != [part.structure.size for part in model.components]:
        return None
    return replace(point, state=np.concatenate([point.state[part.nodes] for part in shared]))


def _features(fitted: MixedPosterior) -> Array:
    """Each term's means and variances in the fit, scaled to a root mean square in posterior sds."""
    model = fitted.model
    points = fitted.integration.points
    weights = fitted.integration.weights
    nodes, scales = _watched(model)
    means = np.array([point.mean[nodes] for point in points])
    variances = np.array([point.covariance[model.pattern.diagonal[nodes]] for point in points])
    typical = np.maximum(weights @ variances, 1e-300)
    own = np.c_[means * scales / np.sqrt(typical), variances * scales / (2 * typical)]
    theta = fitted.integration.theta - weights @ fitted.integration.theta
    scores = theta / np.sqrt(weights @ theta**2 + 1e-300)

    # In the fit the baseline and the other terms hardly affect each other. In the twin they do, hence some products.
    own -= weights @ own
    roots = np.sqrt(weights)[:, None]
    axes, sizes, _ = np.linalg.svd(roots * own, full_matrices=False)
    leading = (axes / roots * np.sqrt(sizes / (sizes[0] + 1e-300)))[:, : 2 * theta.shape[1]]
    one, other = np.triu_indices(leading.shape[1])
    return np.c_[own, _THETA_FEATURE * scores, _PRODUCT_FEATURE * leading[:, one] * leading[:, other]]


def _watched(model: Model) -> tuple[Array, Array]:
    """Some nodes of each term, and the factors that turn the sum of their squares into the sum of the terms' means."""
    free = [part.first + part.structure.free_nodes for part in model.components if not part.hidden]
    some = [nodes[:: -(-len(nodes) // _NODES_OF_A_TERM)] for nodes in free if len(nodes)]
    return np.concatenate(some), np.concatenate([np.full(len(nodes), len(nodes) ** -0.5) for nodes in some])


def _with_no_height(point: Conditional) -> Conditional:
    """To integrate about. No point then counts as light, and so each is solved well enough to stand for others."""
    return replace(point, log_density=-np.inf)


class _Solved:
    """The twin's conditionals and Δ at the pivots so far.

    level: what the log evidence gains from a correction of the twin's own, in place of the fit's.
    """

    def __init__(self, fitted: MixedPosterior, model: Model, centre: Conditional, runner: Runner) -> None:
        self._fitted = fitted.integration
        self._model = model
        self._runner = runner
        correction = None if np.array_equal(centre.mean, centre.state) else first_order_mean
        self._approximation: Laplace | Sites = Laplace(model, correction, fitted.skewed)
        (first,) = self._evaluate(self._approximation, [centre], [_start(fitted.model, model, centre)])

        self._plain: Laplace | None = None  # Of the fit's model. Points with sites are their own reference.
        self.level = 0.0
        reference = centre.log_density
        if len(centre.state) > fitted.model.size:
            self._approximation = refinement(model, first)
            (first,) = self._evaluate(self._approximation, [centre], [first])
        else:
            self._plain = Laplace(fitted.model).relaxed(_with_no_height(centre))
            reference = self._evaluate(self._plain, [centre], [centre])[0].log_density
            if abs(centre.log_density - reference) > _CORRECTED:
                sites = replace(refinement(model, first).relaxed(first), within_groups=False)
                (refined,) = self._evaluate(sites, [centre], [first])
                self.level = (refined.log_density - first.log_density) - (centre.log_density - reference)
        self._approximation = self._approximation.relaxed(_with_no_height(first))
        self.points = [first]
        self.gaps = np.array([first.log_density - reference])

    def _evaluate(
        self, approximation: Laplace | Sites, at: list[Conditional], starts: Sequence[Conditional | None]
    ) -> list[Conditional]:
        points = self._runner.evaluate(approximation, np.array([point.theta for point in at]), starts)
        if any(point.problem for point in points):
            raise _TooFarError
        return points

    def add(self, places: list[int], shares: Array) -> float:
        """Solve at more points, and return how far these `shares` of the earlier ones were off, in tolerances."""
        own = [self._fitted.points[place] for place in places]
        guesses = self.interpolated(places, shares)
        points = self._evaluate(self._approximation, own, guesses)
        references = own if self._plain is None else self._evaluate(self._plain, own, own)
        gaps = np.array([point.log_density - other.log_density for point, other in zip(points, references)])

        nodes, scales = _watched(self._model)
        diagonal = self._model.pattern.diagonal[nodes]
        variances = np.array([point.covariance[diagonal] for point in points])
        typical = np.maximum(variances, self.points[0].covariance[diagonal])  # A term that vanishes needs no digits.
        in_means = np.array([(guess.mean - point.mean)[nodes] for guess, point in zip(guesses, points)])
        in_sds = (np.array([guess.covariance[diagonal] for guess in guesses]) - variances) / (2 * typical)
        in_field = np.sqrt((in_means**2 / typical + in_sds**2) @ scales**2)
        errors = np.maximum(in_field / _FIELD_ERROR, np.abs(gaps - shares @ self.gaps) / _GAP_ERROR)
        lightness = (self._fitted.weights[places] / self._fitted.weights.max()) ** 0.25
        self.points += points
        self.gaps = np.r_[self.gaps, gaps]
        return float(np.mean(errors * lightness))

    def interpolated(self, places: Sequence[int], shares: Array) -> list[Conditional]:
        """Their precisions are rebuilt if they are needed. Each has the third derivatives of its nearest."""
        states, means, covariances = (
            shares @ np.array([getattr(point, name) for point in self.points])
            for name in ("state", "mean", "covariance")
        )
        return [
            replace(
                self._fitted.points[place],
                state=state,
                mean=mean,
                covariance=covariance,
                thirds=self.points[nearest].thirds,
                precision=np.zeros(0),
                expanded_at=state[: self._model.size],
            )
            for place, state, mean, covariance, nearest in zip(
                places, states, means, covariances, shares.argmax(axis=1)
            )
        ]
