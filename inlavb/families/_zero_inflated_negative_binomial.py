"""Overdispersed counts with extra zeros."""

from inlavb.families._negative_binomial import NegativeBinomial
from inlavb.families._zeros import ZeroInflated


class ZeroInflatedNegativeBinomial(ZeroInflated):
    r"""With `probability` y is 0; otherwise it is negative binomial, and may be 0 too. Its name is "zinb".

    .. math:: P(y) = \text{probability} \cdot [y = 0] + (1 - \text{probability}) f(y),

    where f is as in `NegativeBinomial`. By default `zinb.probability` is Uniform(0, 1), and `zinb.size` is
    pc.mgamma(1). Both explain zeros, so the data may barely tell them apart.

    Parameters
    ----------
    link : str
        Of μ: "log", "identity", "sqrt" or "inverse".
    probability, size : str, optional
        A formula, such as "~ x", for the first one's logit or the second one's log.

    References
    ----------
    Lambert (1992).

    Examples
    --------
    >>> import inlavb
    >>> counties = inlavb.datasets.load("nc_sids")
    >>> fit = inlavb.fit("SID74 ~ 1", counties, "zinb", exposure="BIR74", method="laplace")
    >>> bool(fit.hyper.loc["zinb.probability", "q0.975"] < 0.1)  # Few births explain most zeros.
    True
    """

    name = "zinb"
    _constant_work = 25
    _counts = NegativeBinomial()
