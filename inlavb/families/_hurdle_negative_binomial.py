"""Overdispersed counts whose zeros are modelled apart."""

from inlavb.families._negative_binomial import NegativeBinomial, negative_binomial_above, positive_negative_binomial
from inlavb.families._zeros import Hurdle


class HurdleNegativeBinomial(Hurdle):
    """With `probability` y is 0; otherwise it is as in `NegativeBinomial`, conditioned to be positive.

    `link` is that of the counts' mean: "log" (as above), "identity", "sqrt" or "inverse".

    >>> HurdleNegativeBinomial().name
    'hurdle_nbinomial'
    """

    name = "hurdle_nbinomial"
    _constant_work = 25
    _counts = NegativeBinomial()
    _above = staticmethod(negative_binomial_above)
    _sample_positive = staticmethod(positive_negative_binomial)
