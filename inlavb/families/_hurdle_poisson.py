"""Counts whose zeros are modelled apart."""

from inlavb.families._poisson import Poisson, poisson_above, positive_poisson
from inlavb.families._zeros import Hurdle


class HurdlePoisson(Hurdle):
    """With `probability` y is 0; otherwise it is Poisson(exposure · exp(η)) conditioned to be positive.

    `link` is that of the counts' mean: "log" (as above), "identity", "sqrt" or "inverse".

    >>> HurdlePoisson().name
    'hurdle_poisson'
    """

    name = "hurdle_poisson"
    _counts = Poisson()
    _above = staticmethod(poisson_above)
    _sample_positive = staticmethod(positive_poisson)
