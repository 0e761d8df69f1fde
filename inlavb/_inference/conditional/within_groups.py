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
    model: Model,
    theta: Array,
    fits: list[tuple[RowBlock, Tilted]],
    gaussian: Gaussian,
    precision: Array,
    covariance: Array,
) -> None:
    """Change a batch's precision and covariance in place. The other nodes given the coefficients stay as they were."""
    fits = [(block, fit) for block, fit in fits if fit.clusters is not None]
    own_nodes = [_coefficients(model, block) for block, _ in fits]
    nodes = np.array(sorted(set().union(*own_nodes)), np.int64)
    if not len(nodes):
        return
    units = np.zeros((len(precision), model.size, len(nodes)))
    units[:, nodes, np.arange(len(nodes))] = 1
    columns = _finite(gaussian.solve(units))
    root, inverse_root = _roots(columns[:, nodes])
    whitened = columns @ inverse_root.mT
    regressions = whitened @ inverse_root

    gained = np.zeros(root.shape)
    for (block, fit), own in zip(fits, own_nodes):
        places = nodes.searchsorted(own)
        information = _information(block, theta, fit, regressions[:, :, places])
        gained[:, places[:, None], places] += information
        # An entry off the diagonal is named twice here, and is added to once.
        precision[:, model.pattern.positions(nodes[places, None], nodes[places])] += information

    # Woodbury's identity, in the eigenvectors of the gain relative to the coefficients' own precision.
    ratios, vectors = np.linalg.eigh(root.mT @ gained @ root)
    ratios = np.maximum(ratios, 0)
    lost = whitened @ (vectors * np.sqrt(ratios / (1 + ratios))[:, None])
    add_low_rank(model.pattern.rows, model.pattern.columns, packed(lost), np.full(len(nodes), -1.0), covariance)


def _coefficients(model: Model, block: RowBlock) -> list[int]:
    return sorted(set(block.plain.subjects.dense_nodes.tolist()).intersection(model.coefficients.tolist()))


def _finite(array: Array) -> Array:
    """A member that has failed must not fail the eigenvalues of the others."""
    return np.where(np.isfinite(array), array, 0)


def _information(block: RowBlock, theta: Array, fit: Tilted, regressions: Array) -> Array:
    clusters = fit.clusters
    assert clusters is not None
    batch, size, count = regressions.shape
    scale = np.sqrt(np.maximum(_finite(fit.expected_weight() - fit.weight), 0))[:, None]
    along = scale * _finite(fit.loading)[:, None]
    lengths = clusters.total(along * along) + 1e-300
    design = block.at(theta.repeat(count, axis=0)).design
    contrasts = design.apply(regressions.mT.reshape(batch * count, size)).reshape(batch, count, scale.shape[2])
    contrasts *= scale
    of_centres = (clusters.total(along * contrasts) / lengths).take(clusters.codes, axis=2)
    of_centres *= along
    contrasts -= of_centres
    return contrasts @ contrasts.mT


def _roots(covariances: Array) -> tuple[Array, Array]:
    """R with RRᵀ equal to each covariance, and R⁻¹, by way of the correlations so that units do not matter."""
    sds = np.sqrt(np.maximum(covariances.diagonal(0, 1, 2), 1e-150))
    values, vectors = np.linalg.eigh(covariances / (sds[:, :, None] * sds[:, None]))
    lengths = np.sqrt(np.maximum(values, 1e-14))[:, None]
    return sds[:, :, None] * vectors * lengths, (vectors / lengths / sds[:, :, None]).mT
