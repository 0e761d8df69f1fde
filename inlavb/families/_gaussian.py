"""Normal errors."""

from typing import Any

import numpy as np
from scipy import special

from inlavb._errors import InlavbError
from inlavb._types import Array, Values
from inlavb.families._base import Family
from inlavb.families._links import FOR_REALS
from inlavb.families._log_tails import Tails
from inlavb.families._response import Response
from inlavb.priors._base import Parameter
from inlavb.priors._defaults import Defaults


class Gaussian(Family):
    r"""Normal errors about the mean μ. By default `gaussian.sd` is PCSd(3 s, 0.01), for the response's sd s.

    .. math:: y \sim \text{Normal}(\mu, \text{sd}^2 / \text{weights})

    Parameters
    ----------
    weights : str or array, optional
        Precision weights: a column name, or one value a row.
    se : str, number or array, optional
        Known standard errors, as in a meta-analysis or the small-area model of Fay and Herriot (1979). They replace
        `gaussian.sd`, so add `(1 | study)` for any further variation. A row without a response needs none.
    link : str
        Of μ: "identity", "log", "sqrt", "inverse", "logit", "probit" or "cloglog".
    sd : str, optional
        A formula, such as "~ x", for its log.

    References
    ----------
    Gelman et al. (2013), chapter 14; Fay and Herriot (1979).

    Examples
    --------
    >>> import inlavb
    >>> means = inlavb.datasets.load("veteran").groupby("celltype")["karno"].agg(["mean", "sem"]).reset_index()
    >>> family = inlavb.families.Gaussian(se="sem")
    >>> list(inlavb.fit("mean ~ (1 | celltype)", means, family).hyper.index)
    ['celltype.sd']
    """

    name = "gaussian"
    _quadratic = True
    _fitted_is_mean = True
    _row_work = 30
    _links = FOR_REALS
    se: Any = None

    def __init__(self, *, weights: Any = None, se: Any = None, link: str = "identity") -> None:
        if weights is not None and se is not None:
            raise InlavbError(
                "Gaussian has both weights= and se=. Give se= if the errors' sds are known, else weights=."
            )
        self.weights = weights
        self.se = se
        self._choose_link(link)

    def parameters(self, response: Response, defaults: Defaults) -> list[Parameter]:
        return [defaults.sd()] if self.se is None else []

    def validate(self, response: Response) -> None:
        if "weights" in response.columns:
            remedy = "Precision weights are inverse relative variances: give positive ones."
            response.refuse(response.columns["weights"] <= 0, "has a precision weight that is not positive", remedy)
        if "se" in response.columns:
            remedy = "A direct estimate's is 0 when all of its sample agrees: give a pooled one, or predict the row."
            response.refuse(response.columns["se"] <= 0, "has a standard error that is not positive", remedy)

    def cdf(self, response: Response, eta: Array, values: Values) -> Array:
        return special.ndtr((response.y - eta) * np.sqrt(_precision(response, values)))

    def moments(self, response: Response, eta: Array, values: Values) -> tuple[Array, Array]:
        return eta, np.ones(eta.shape) / _precision(response, values)

    def sample(self, response: Response, eta: Array, values: Values, generator: np.random.Generator) -> Array:
        return eta + generator.standard_normal(eta.shape) / np.sqrt(_precision(response, values))

    def _columns(self) -> dict[str, Any]:
        return {name: given for name, given in (("weights", self.weights), ("se", self.se)) if given is not None}

    def _derivatives(self, response: Response, eta: Array, values: Values, order: int) -> list[Array]:
        precision, residual = _precision(response, values), response.y - eta
        score = precision * residual
        constants = [np.full(score.shape, value) for value in (-precision, 0.0)[: max(order - 1, 0)]]
        return [-0.5 * score * residual, score, *constants][: order + 1]

    def _log_tails(self, response: Response, eta: Array, values: Values) -> Tails:
        z = (response.y - eta) * np.sqrt(_precision(response, values))
        return special.log_ndtr(z), special.log_ndtr(-z)

    def _constant(self, response: Response, values: Values) -> Array:
        return 0.5 * np.log(_precision(response, values) / (2 * np.pi))

    def _expected(self, response: Response, mean: Array, variance: Array, values: Values, order: int) -> list[Array]:
        first, *rest = self._derivatives(response, mean, values, order)
        return [first - 0.5 * _precision(response, values) * variance, *rest]


def _precision(response: Response, values: Values) -> Array:
    if "se" in response.columns:
        return response.columns["se"] ** -2.0
    return response.columns.get("weights", 1.0) / values["sd"] ** 2
