"""Successes with extra zeros."""

from inlavb._errors import InlavbError
from inlavb.families._binomial import Binomial
from inlavb.families._links import FOR_PROPORTIONS
from inlavb.families._response import Response
from inlavb.families._zeros import ZeroInflated


class ZeroInflatedBinomial(ZeroInflated):
    r"""With `probability` y is 0; otherwise it is Binomial(trials, μ), which may be 0 too.

    .. math:: P(y) = \text{probability} \cdot [y = 0] + (1 - \text{probability}) \binom{n}{y} \mu^y (1 - \mu)^{n - y}

    By default `zib.probability` is Uniform(0, 1).

    Parameters
    ----------
    probability : str, optional
        A formula for its logit, such as "~ x".
    link : str
        Of μ: "logit", "probit", "cloglog", "log" or "identity".

    References
    ----------
    Hall (2000).

    Examples
    --------
    >>> import inlavb
    >>> counties = inlavb.datasets.load("nc_sids")
    >>> list(inlavb.fit("SID74 ~ 1", counties, "zib", trials="BIR74").hyper.index)
    ['zib.probability']
    """

    name, link = "zib", "logit"
    _links = FOR_PROPORTIONS
    _takes_exposure = False
    _takes_trials = True
    _ratio = "odds ratio"
    _counts = Binomial()

    def __init__(self, *, link: str = "logit") -> None:
        self._choose_link(link)

    def validate(self, response: Response) -> None:
        super().validate(response)
        if not (response.trials > 1).any():
            raise InlavbError(
                f"No row of {response.name!r} has more than one trial, so extra zeros cannot be told from failures. "
                "Give trials=, or use the family 'binomial'."
            )
