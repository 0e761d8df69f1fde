"""The methods built on Laplace's approximation."""

from collections.abc import Sequence

import numpy as np

from inlavb._errors import InlavbError, suggestion
from inlavb._inference.automatic import automatic
from inlavb._inference.conditional import laplace
from inlavb._inference.conditional.vbc import MeanCorrection
from inlavb._inference.hyper.choose_rule import integrate
from inlavb._inference.hyper.search import find_peak
from inlavb._inference.parallel.runner import Runner
from inlavb._inference.posteriors.base import Posterior
from inlavb._inference.posteriors.mixture import MixedPosterior
from inlavb._model.model import Model
from inlavb._types import Array
from inlavb.methods._base import Method

_MOST_CHOSEN = 2000


class Auto(Method):
    """The default: Laplace, with the corrections that this model turns out to need. The summary says which were used.

    With a Gaussian response the field's conditionals are exact. Otherwise it corrects their means and skewness, and
    where a trial shows the need, their variances and p(y | θ). A small model whose measured error stays large is
    sampled by `MCMC`. No step reads a clock, so the same call gives the same numbers.

    References
    ----------
    Rue, Martino and Chopin (2009); van Niekerk and Rue (2024); Minka (2001).

    Examples
    --------
    >>> import inlavb
    >>> fit = inlavb.fit("hepato ~ np.log(bili)", inlavb.datasets.load("pbc"), "binomial", method="auto")
    >>> fit.check().error < 0.1  # In posterior sds.
    True
    """

    name = "auto"

    def _run(self, model: Model, runner: Runner) -> Posterior:
        return automatic(model, runner)


class Laplace(Method):
    r"""A Gaussian at the field's mode for each value of the hyperparameters, mixed over their posterior.

    .. math:: p(\theta \mid y) \approx c \, p(\theta) \, p(\hat x, y \mid \theta) \, |H|^{-1/2},

    where H is the curvature at the mode. It is exact for a Gaussian response. With binary data or small counts its
    means are off, which `VBC` and `Auto` mend. Its name is "laplace".

    References
    ----------
    Tierney and Kadane (1986); Rue, Martino and Chopin (2009).

    Examples
    --------
    >>> import inlavb
    >>> few = inlavb.datasets.load("nc_sids").head(3)  # Six deaths, so the mode is log(6 / 3).
    >>> inlavb.fit("SID74 ~ 1", few, "poisson", method="laplace").fixed["mean"].round(2).item()
    0.69
    """

    name = "laplace"

    def _run(self, model: Model, runner: Runner) -> Posterior:
        plain = laplace.Laplace(model)
        return MixedPosterior(model, integrate(plain, runner, find_peak(plain, runner)), "Laplace")


class VBC(Method):
    r"""Laplace with a low-rank variational correction of the mean. Its name is "vbc".

    It keeps Laplace's covariance, and moves the mean μ of the field, whose prior precision is Q, to maximise

    .. math:: \sum_i E \log p(y_i \mid \eta_i) - \mu^\top Q \mu / 2.

    Parameters
    ----------
    correct : str or list of str, optional
        The coefficients and terms whose nodes are corrected, or "fixed" for all coefficients: at most 2,000 nodes
        unless they are all. The other nodes follow through their covariances with these. By default every node is
        corrected.

    References
    ----------
    van Niekerk and Rue (2024).

    Examples
    --------
    >>> import inlavb
    >>> few = inlavb.datasets.load("nc_sids").head(3)  # Six deaths, so the exact mean is digamma(6) - log(3) = 0.61.
    >>> for method in ["laplace", inlavb.methods.VBC(correct="Intercept")]:
    ...     print(inlavb.fit("SID74 ~ 1", few, "poisson", method=method).fixed["mean"].round(1).item())
    0.7
    0.6
    """

    name = "vbc"

    def __init__(self, correct: Sequence[str] | str | None = None) -> None:
        self.correct = None if correct is None else [correct] if isinstance(correct, str) else list(correct)

    def _run(self, model: Model, runner: Runner) -> Posterior:
        nodes = self._nodes(model)
        corrected = laplace.Laplace(model, MeanCorrection(nodes))
        peak = find_peak(laplace.Laplace(model), runner)
        peak.point = runner.evaluate(corrected, peak.point.theta[None], [peak.point])[0]
        if peak.point.problem:
            raise InlavbError(f"The fit failed: {peak.point.problem}")
        which = "every node" if nodes is None else f"{len(nodes):,} node{'s' * (len(nodes) > 1)}"
        return MixedPosterior(model, integrate(corrected, runner, peak), f"Laplace with VBC on {which}")

    def _nodes(self, model: Model) -> Array | None:
        if self.correct is None:
            return None
        known = {
            part.name: np.arange(part.first, part.nodes.stop)
            for part in model.components
            if not (part.labels or part.hidden)
        }
        coefficients = {name: part.first + place for part in model.components for place, name in enumerate(part.labels)}
        known = {"fixed": np.array(list(coefficients.values()), int), "all": np.arange(model.size)} | known
        known |= {name: np.array([node]) for name, node in coefficients.items()}
        for name in self.correct:
            if name not in known:
                raise InlavbError(
                    f"VBC cannot correct {name!r}, which is no coefficient or term. {suggestion(name, known)}"
                )
        nodes = np.unique(np.concatenate([np.zeros(0, int), *(known[name] for name in self.correct)]))
        if len(nodes) == model.size:
            return None
        if not 0 < len(nodes) <= _MOST_CHOSEN:
            raise InlavbError(
                f"VBC's correct= names {len(nodes):,} nodes, and must name from 1 to {_MOST_CHOSEN:,}. "
                "Leave it out to correct every node, which needs no dense matrix."
            )
        return nodes
