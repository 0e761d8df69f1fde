"""Counts with extra zeros."""

from inlavb.families._poisson import Poisson
from inlavb.families._zeros import ZeroInflated


class ZeroInflatedPoisson(ZeroInflated):
    r"""With `probability` y is 0; otherwise it is Poisson, and may be 0 too. Its name is "zip".

    .. math:: P(y) = \text{probability} \cdot [y = 0] + (1 - \text{probability}) e^{-m} m^y / y!,

    where m is exposure · μ. By default `zip.probability` is Uniform(0, 1).

    Parameters
    ----------
    link : str
        Of μ: "log", "identity", "sqrt" or "inverse".
    probability : str, optional
        A formula, such as "~ x", for its logit.

    References
    ----------
    Lambert (1992).

    Examples
    --------
    >>> import inlavb
    >>> counties = inlavb.datasets.load("nc_sids")
    >>> fit = inlavb.fit("SID74 ~ 1", counties, "zip", exposure="BIR74", method="laplace")
    >>> fit.hyper["mean"].round(2).to_dict()  # 13 counties had no death, but most of them had few births.
    {'zip.probability': 0.02}
    """

    name = "zip"
    _counts = Poisson()
