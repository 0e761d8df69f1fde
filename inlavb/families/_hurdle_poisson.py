"""Counts whose zeros are modelled apart."""

from inlavb.families._poisson import Poisson, poisson_above, positive_poisson
from inlavb.families._zeros import Hurdle


class HurdlePoisson(Hurdle):
    r"""With `probability` y is 0; otherwise it is Poisson, given y > 0. Its name is "hurdle_poisson".

    .. math::

        P(0) = \text{probability}, \qquad P(y) = (1 - \text{probability}) \frac{f(y)}{1 - f(0)} \text{ for } y > 0,

    where f is Poisson with the mean exposure · μ. By default `hurdle_poisson.probability` is Uniform(0, 1).

    Parameters
    ----------
    link : str
        Of μ: "log", "identity", "sqrt" or "inverse".
    probability : str, optional
        A formula, such as "~ x", for its logit.

    References
    ----------
    Mullahy (1986).

    Examples
    --------
    >>> import inlavb
    >>> counties = inlavb.datasets.load("nc_sids")
    >>> fit = inlavb.fit("SID74 ~ 1", counties, "hurdle_poisson", exposure="BIR74")
    >>> fit.hyper["mean"].round(2).to_dict()  # 13 of the 100 counties had no death.
    {'hurdle_poisson.probability': 0.14}
    """

    name = "hurdle_poisson"
    _counts = Poisson()
    _above = staticmethod(poisson_above)
    _sample_positive = staticmethod(positive_poisson)
