"""The skewness that the other rows give each row's cavity, at the likeliest θ.

    third cumulant of ηᵢ without row i ≈ Σⱼ ℓ‴ⱼ cov(ηᵢ, ηⱼ)³ / remainingᵢ³,  over j ≠ i,

where `remaining` is the share of ηᵢ's precision that the row's own site leaves. The covariances take a solve a row. So
every row first counts only the rows that share one of its nodes. Solves then replace that, beginning with the rows
whose scores it moves most, until they change nothing or have taken their share of the fit's time.
"""

import numpy as np

from inlavb._inference.conditional.approximation import Conditional
from inlavb._inference.conditional.clusters import find_clusters
from inlavb._inference.conditional.skewness import exact_work
from inlavb._inference.posteriors.mixture import MixedPosterior
from inlavb._inference.posteriors.target_draws import chunks
from inlavb._linalg.gaussian import Gaussian
from inlavb._model.design.scaling import ScaledDesign
from inlavb._model.likelihood.blocks import RowBlock
from inlavb._model.likelihood.by_row import Likelihood
from inlavb._model.model import Model
from inlavb._results.assessment.row_sites import row_sites
from inlavb._types import Array

_TOLERANCE = 2e-3  # What a solve typically adds to a row's log CPO, when the solves stop.
_DRIFT = 0.08  # The rows left then, by their own skewness times what their cavities lack. WAIC lacks about half.
_LEAST_WORK = 2e7  # Nanoseconds that the solves may always take.
_STEPS_A_POINT = 1.5  # Newton steps that they may take for each point of θ. The fit took five or more.
_ROWS_AT_ONCE = 64
_FEWEST_AT_ONCE = 8
_NUMBERS_AT_ONCE = 200_000
_MOST_SKEWNESS = 1.5


def cavity_skewness(posterior: MixedPosterior, likelihood: Likelihood) -> Array:
    model = posterior.model
    block = likelihood.block
    best = int(np.argmax(posterior.integration.weights))
    point = posterior.integration.points[best]
    if not likelihood.one_to_one or not len(point.thirds):
        return np.zeros(likelihood.count)
    _, variance, slope, weight = (part[0] for part in row_sites(model, block, [point], False))
    remaining = 1 - weight * variance
    scales = np.nan_to_num((variance * remaining) ** -1.5, posinf=0)
    # What a skewness of 1 adds to the row's log CPO, where the row moves its predictor by `shift` of the cavity's sds.
    shift = np.abs(slope) * np.sqrt(variance / remaining)
    leverage = np.abs(weight * variance)
    influence = np.nan_to_num((shift**3 + 3 * shift * leverage + leverage**1.5) / 6)

    ends = np.cumsum([len(one.design) for one in model.row_blocks])
    thirds = np.split(point.thirds.astype(float), ends[:-1])
    skewness = np.zeros(likelihood.count)
    order = np.argsort(-influence, kind="stable")[: _affordable(posterior)]
    if not block.quadratic:
        skewness = scales * _from_shared_nodes(model, block, point, thirds[model.row_blocks.index(block)])
    drifts = np.nan_to_num(leverage * np.sqrt(variance)) / block.unit  # About the row's own skewness.
    left = drifts.sum()
    gaussian = posterior.gaussian(slice(best, best + 1))
    at_once = np.clip(_NUMBERS_AT_ONCE / max(model.size, len(point.thirds)), _FEWEST_AT_ONCE, _ROWS_AT_ONCE)
    for part in chunks(len(order), at_once):
        rows = order[part]
        exact = scales[rows] * _from_all_rows(model, block, point, thirds, gaussian, rows)
        changes = exact - skewness[rows]
        skewness[rows] = exact
        left -= drifts[rows].sum()
        in_row = np.sqrt(np.mean(changes**2)) * influence[rows[-1]]
        if in_row < _TOLERANCE and abs(changes.mean()) * left < _DRIFT:
            break
    return np.clip(np.nan_to_num(skewness), -_MOST_SKEWNESS, _MOST_SKEWNESS)


def _affordable(posterior: MixedPosterior) -> int:
    """How many solves. A fit whose tables have their exact skewness can pay for every row's."""
    model = posterior.model
    work = max(_LEAST_WORK, _STEPS_A_POINT * len(posterior.integration.points) * model.work)
    return int(max(work / exact_work(model), posterior.exact_targets if posterior.affordable else 0))


def _from_shared_nodes(model: Model, block: RowBlock, point: Conditional, third: Array) -> Array:
    """Σⱼ ℓ‴ⱼ cov³ for every row, over those that share its node of one term: the term that gives most."""
    products = block.at(point.theta[None]).products
    covariance = point.covariance[None]
    variances = products.variances(covariance)
    sums = np.zeros(len(third))
    for clusters in find_clusters(model, block.plain):
        loadings = clusters.central_loadings(model.pattern, products, covariance, variances)[0]
        cubes = loadings * loadings * loadings
        own = cubes * (np.bincount(clusters.nodes, third * cubes)[clusters.nodes] - third * cubes)
        sums = np.where(np.abs(own) > np.abs(sums), own, sums)
    return sums


def _from_all_rows(
    model: Model, block: RowBlock, point: Conditional, thirds: list[Array], gaussian: Gaussian, rows: Array
) -> Array:
    """Σⱼ ℓ‴ⱼ cov³ for some rows."""
    theta = point.theta[None]
    factors = np.ones((1, model.size)) if block.scaling is None else block.scaling.factors(theta)
    solved = gaussian.solve(ScaledDesign(block.plain.subjects.take(rows), factors).matrix())
    sums = np.zeros(len(rows))
    for other, third in zip(model.row_blocks, thirds):
        covariances = other.at(theta).design.apply(solved)
        if other is block:
            covariances[np.arange(len(rows)), rows] = 0
        sums += (np.square(covariances) * covariances) @ third
    return sums
