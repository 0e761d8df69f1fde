"""Overdispersed counts with extra zeros."""

from inlavb.families._negative_binomial import NegativeBinomial
from inlavb.families._zeros import ZeroInflated


class ZeroInflatedNegativeBinomial(ZeroInflated):
    """With `probability` y is 0; otherwise it is as in `NegativeBinomial`, and may be 0 too.

    `link` is that of the counts' mean: "log" (as above), "identity", "sqrt" or "inverse".

    >>> ZeroInflatedNegativeBinomial().name
    'zinb'
    """

    name = "zinb"
    _constant_work = 25
    _counts = NegativeBinomial()
