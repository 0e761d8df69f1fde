"""Lognormal amounts whose zeros are modelled apart."""

from inlavb.families._lognormal import LogNormal
from inlavb.families._zero_amounts import HurdleAmounts


class HurdleLogNormal(HurdleAmounts):
    r"""With `probability` y is 0; otherwise log y is normal, with mean log m and standard deviation `sd`.

    .. math:: E(y) = (1 - \text{probability}) \, m \exp(\text{sd}^2 / 2)

    By default `hurdle_lognormal.probability` is Uniform(0, 1), and `hurdle_lognormal.sd` is PCSd(3, 0.01).

    Parameters
    ----------
    probability, sd : str, optional
        A formula, such as "~ x", for the first one's logit or the second one's log.
    link : str
        Of the positive values' median m: "log", "identity", "sqrt" or "inverse".

    References
    ----------
    Cragg (1971).

    Examples
    --------
    >>> import inlavb
    >>> counties = inlavb.datasets.load("nc_sids")
    >>> list(inlavb.fit("I(SID74 / BIR74) ~ 1", counties, "hurdle_lognormal").hyper.index)
    ['hurdle_lognormal.sd', 'hurdle_lognormal.probability']
    """

    name = "hurdle_lognormal"
    _ratio = "ratio of medians"
    _counts = LogNormal()
