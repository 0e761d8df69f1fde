"""The information about the coefficients that lies within groups, which grouped quadrature understates.

A row's site has one weight. It is chosen to give the group's skewed centre the right variance, and so is less than the
row's expected −ℓ″, by Cramér and Rao's inequality. But contrasts between a group's rows do not move its centre, and
their information is the expected −ℓ″ itself (Louis 1982). So the coefficients' precision gains

    Σᵢ (E[−ℓ″ᵢ] − weightᵢ) bᵢbᵢᵀ,

where bᵢ is how row i's predictor moves with the coefficients, less how its group's centre does. With one case to a
matched set and a vague effect for each set, this is a third of all the information.
"""

import numpy as np

from inlavb._inference.conditional.tilted import Tilted
from inlavb._linalg.compiled import packed
from inlavb._linalg.gaussian import Gaussian, add_low_rank
from inlavb._model.likelihood.blocks import RowBlock
from inlavb._model.model import Model
from inlavb._types import Array


def correct_within_groups(
    model: Model, fits: list[tuple[RowBlock, Tilted]], gaussian: Gaussian, precision: Array, covariance: Array
) -> None:
    """Change a batch's precision and covariance in place. The other nodes given the coefficients stay as they were."""
    fits = [(block, fit) for block, fit in fits if fit.clusters is not None]
    own_nodes = [np.intersect1d(block.plain.subjects.dense_nodes, model.coefficients) for block, _ in fits]
    nodes = np.unique(np.concatenate(own_nodes))
    if not len(nodes):
        return
    units = np.zeros((len(precision), model.size, len(nodes)))
    units[:, nodes, np.arange(len(nodes))] = 1
    columns = np.nan_to_num(gaussian.solve(units))
    root, inverse_root = _roots(columns[:, nodes])
    regressions = columns @ inverse_root.mT @ inverse_root

    gained = np.zeros(root.shape)
    for (block, fit), own in zip(fits, own_nodes):
        places = np.searchsorted(nodes, own)
        information = _information(block, fit, regressions[:, :, places])
        gained[:, places[:, None], places] += information
        first, second = np.tril_indices(len(own))
        precision[:, model.pattern.positions(own[first], own[second])] += information[:, first, second]

    # Woodbury's identity, in the eigenvectors of the gain relative to the coefficients' own precision.
    ratios, vectors = np.linalg.eigh(root.mT @ gained @ root)
    ratios = np.maximum(ratios, 0)
    lost = columns @ inverse_root.mT @ vectors * np.sqrt(ratios / (1 + ratios))[:, None]
    add_low_rank(model.pattern.rows, model.pattern.columns, packed(lost), np.full(len(nodes), -1.0), covariance)


def _information(block: RowBlock, fit: Tilted, regressions: Array) -> Array:
    assert fit.clusters is not None
    excess = np.maximum(np.nan_to_num(fit.expected_weight() - fit.weight), 0)
    scale = np.sqrt(excess)
    along = scale * np.nan_to_num(fit.loading)
    lengths = fit.clusters.total(along**2) + 1e-300
    contrasts = np.empty((len(excess), regressions.shape[2], excess.shape[1]))
    for place in range(regressions.shape[2]):
        moves = scale * block.design.apply(regressions[:, :, place])
        of_centre = fit.clusters.total(along * moves) / lengths
        contrasts[:, place] = moves - along * of_centre.take(fit.clusters.codes, axis=1)
    return contrasts @ contrasts.mT


def _roots(covariances: Array) -> tuple[Array, Array]:
    """R with RRᵀ equal to each covariance, and R⁻¹, by way of the correlations so that units do not matter."""
    sds = np.sqrt(np.maximum(np.diagonal(covariances, axis1=1, axis2=2), 1e-150))
    values, vectors = np.linalg.eigh(covariances / (sds[:, :, None] * sds[:, None]))
    lengths = np.sqrt(np.maximum(values, 1e-14))[:, None]
    return sds[:, :, None] * vectors * lengths, (vectors / lengths / sds[:, :, None]).mT
