"""Gamma amounts whose zeros are modelled apart."""

from inlavb.families._gamma import Gamma
from inlavb.families._zero_amounts import HurdleAmounts


class HurdleGamma(HurdleAmounts):
    r"""With `probability` y is 0; otherwise it is gamma, with mean μ and variance μ² / shape.

    .. math:: E(y) = (1 - \text{probability}) \mu

    By default `hurdle_gamma.probability` is Uniform(0, 1), and 1 / √`hurdle_gamma.shape` is PCSd(3, 0.01).

    Parameters
    ----------
    probability, shape : str, optional
        A formula, such as "~ x", for the first one's logit or the second one's log.
    link : str
        Of μ: "log", "identity", "sqrt" or "inverse".

    References
    ----------
    Cragg (1971).

    Examples
    --------
    >>> import inlavb
    >>> counties = inlavb.datasets.load("nc_sids")
    >>> list(inlavb.fit("I(SID74 / BIR74) ~ 1", counties, "hurdle_gamma").hyper.index)
    ['hurdle_gamma.shape', 'hurdle_gamma.probability']
    """

    name = "hurdle_gamma"
    _ratio = "ratio of means"
    _counts = Gamma()
