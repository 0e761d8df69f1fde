"""Model criteria, as the user sees them."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from inlavb._assembly.assemble import Assembly
from inlavb._errors import listing, printable, suggestion
from inlavb._inference.posteriors.base import Posterior
from inlavb._results.assessment.scores import Scores
from inlavb._results.core import Call, UnknownKey

_TOTALS = ("log_marginal_likelihood", "dic", "dic_parameters", "waic", "waic_parameters", "log_score")
_NAMES = (*_TOTALS, "cpo", "pit")


class Criteria(Mapping[str, Any]):
    r"""How well a model fits and predicts, as `fit.criteria` gives it. `inlavb.compare` ranks fits by these.

    Each is computed when first asked for, as `criteria.waic` or by key. With expectations over the posterior,

    .. math::

        \text{WAIC} = -2 \sum_i \log E \, p(y_i \mid \eta_i, \theta) + 2 \sum_i \operatorname{var} \log p(y_i \mid
        \eta_i, \theta),

    .. math:: \text{CPO}_i = p(y_i \mid y_{-i}), \qquad \text{PIT}_i = P(Y_i \le y_i \mid y_{-i}).

    A lag model whose rows depend on each other has only the marginal likelihood.

    References
    ----------
    Spiegelhalter et al. (2002); Watanabe (2010); Vehtari, Gelman and Gabry (2017).

    Examples
    --------
    >>> import inlavb
    >>> criteria = inlavb.fit("CRIME ~ INC", inlavb.datasets.load("columbus")).criteria
    >>> round(criteria["dic_parameters"]), len(criteria.cpo)
    (3, 49)
    >>> criteria.cpo.nsmallest(1).index.tolist()  # The row that the others predict worst.
    [6]
    """

    __eq__, __hash__ = object.__eq__, object.__hash__

    def __init__(self, call: Call, assembly: Assembly, posterior: Posterior) -> None:
        self._scores = Scores(call, assembly, posterior)

    @property
    def log_marginal_likelihood(self) -> float:
        """log p(y) with all its constants, or NaN if the method gives none. A flat prior counts as a density of 1."""
        return self._scores.log_marginal_likelihood

    @property
    def dic(self) -> float:
        """The posterior mean of the deviance plus `dic_parameters`. Lower is better."""
        return float(-2 * self._scores.joined("mean").sum() + self.dic_parameters)

    @property
    def dic_parameters(self) -> float:
        """The mean deviance less the deviance at the posterior mean."""
        return float(2 * np.sum(self._scores.joined("at_mean") - self._scores.joined("mean")))

    @property
    def waic(self) -> float:
        """−2 Σ log E p(yᵢ) + 2 `waic_parameters`. Lower is better."""
        return float(self._scores.waic_by_row().sum())

    @property
    def waic_parameters(self) -> float:
        """Σ Var log p(yᵢ)."""
        return float(self._scores.joined("variance").sum())

    @property
    def log_score(self) -> float:
        """Σ log CPO, the log score of leave-one-out cross-validation. Higher is better."""
        self._scores.warn_of_doubts()
        return float(self._scores.joined("log_cpo").sum())

    @property
    def cpo(self) -> pd.Series:
        """p(yᵢ | the other rows), indexed as `fit.fitted` is, with NaN where there is no response."""
        self._scores.warn_of_doubts()
        return self._scores.by_row([np.exp(one.log_cpo) for one in self._scores.rows], "cpo")

    @property
    def pit(self) -> pd.Series:
        """P(Yᵢ ≤ yᵢ | the other rows), indexed as `cpo` is, with NaN for a censored time."""
        self._scores.warn_of_doubts()
        return self._scores.by_row([np.clip(one.pit, 0, 1) for one in self._scores.rows_with_pit], "pit")

    def __getitem__(self, name: str) -> Any:
        if name not in _NAMES:
            raise UnknownKey(f"There is no criterion {name!r}. {suggestion(name, _NAMES)}")
        return getattr(self, name)

    def __iter__(self) -> Iterator[str]:
        return iter(_NAMES if self._scores.has_rows else _NAMES[:1])

    def __len__(self) -> int:
        return len(list(iter(self)))

    def __contains__(self, name: object) -> bool:
        return name in list(iter(self))

    def __repr__(self) -> str:
        lines = [f"Log marginal likelihood {self.log_marginal_likelihood:10.2f}"]
        if self._scores.has_rows:
            lines += [
                f"DIC                     {self.dic:10.2f}  with {self.dic_parameters:.1f} effective parameters",
                f"WAIC                    {self.waic:10.2f}  with {self.waic_parameters:.1f} effective parameters",
                f"Sum of log CPO          {self._scores.joined('log_cpo').sum():10.2f}",
                *self._scores.doubts(),
            ]
        else:
            lines.append("DIC, WAIC, CPO and PIT do not apply to a lag model.")
        if np.isnan(self.log_marginal_likelihood):
            lines.append("This method gives no marginal likelihood; method='auto' does.")
        elif self._scores.flat:
            lines.append(
                f"With flat priors ({listing(self._scores.flat)}) the marginal likelihood holds an arbitrary constant. "
                "Compare it only between models with the same flat priors."
            )
        if self._scores.bounded:
            lines.append("This method's marginal likelihood may be a lower bound.")
        return printable("\n".join(lines))


def scores_of(criteria: Criteria) -> Scores:
    return criteria._scores
