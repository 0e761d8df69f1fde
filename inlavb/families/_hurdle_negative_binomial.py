"""Overdispersed counts whose zeros are modelled apart."""

from inlavb.families._negative_binomial import NegativeBinomial, negative_binomial_above, positive_negative_binomial
from inlavb.families._zeros import Hurdle


class HurdleNegativeBinomial(Hurdle):
    r"""With `probability` y is 0; otherwise it is negative binomial, given y > 0. Its name is "hurdle_nbinomial".

    .. math::

        P(0) = \text{probability}, \qquad P(y) = (1 - \text{probability}) \frac{f(y)}{1 - f(0)} \text{ for } y > 0,

    where f is as in `NegativeBinomial`. By default `probability` is Uniform(0, 1), and `size` is pc.mgamma(1).

    Parameters
    ----------
    link : str
        Of μ: "log", "identity", "sqrt" or "inverse".
    probability, size : str, optional
        A formula, such as "~ x", for the first one's logit or the second one's log.

    References
    ----------
    Mullahy (1986).

    Examples
    --------
    >>> import inlavb
    >>> counties = inlavb.datasets.load("nc_sids")
    >>> fit = inlavb.fit("SID74 ~ 1", counties, "hurdle_nbinomial", exposure="BIR74", method="laplace")
    >>> fit.hyper.loc["hurdle_nbinomial.probability", "mean"].round(2).item()
    0.14
    """

    name = "hurdle_nbinomial"
    _constant_work = 25
    _counts = NegativeBinomial()
    _above = staticmethod(negative_binomial_above)
    _sample_positive = staticmethod(positive_negative_binomial)
