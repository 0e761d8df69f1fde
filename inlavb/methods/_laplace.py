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
    """Laplace, with the corrections that this model turns out to need. The summary says which were used.

    >>> Auto()
    Auto()
    """

    name = "auto"

    def _run(self, model: Model, runner: Runner) -> Posterior:
        return automatic(model, runner)


class Laplace(Method):
    """A Gaussian at the field's mode for each value of the hyperparameters, mixed over their posterior.

    >>> Laplace()
    Laplace()
    """

    name = "laplace"

    def _run(self, model: Model, runner: Runner) -> Posterior:
        plain = laplace.Laplace(model)
        return MixedPosterior(model, integrate(plain, runner, find_peak(plain, runner)), "Laplace")


class VBC(Method):
    """Laplace with a low-rank variational correction of the mean.

    correct: the coefficients and terms whose nodes are corrected, at most 2,000 nodes unless they are all. The
        other nodes follow through their covariances with these. By default every node is corrected.

    >>> VBC(correct=["Intercept"])
    VBC(correct=['Intercept'])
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
