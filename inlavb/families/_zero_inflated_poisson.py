"""Counts with extra zeros."""

from inlavb.families._poisson import Poisson
from inlavb.families._zeros import ZeroInflated


class ZeroInflatedPoisson(ZeroInflated):
    """With `probability` y is 0; otherwise it is Poisson(exposure · exp(η)), which may be 0 too.

    `link` is that of the counts' mean: "log" (as above), "identity", "sqrt" or "inverse".

    >>> ZeroInflatedPoisson().name
    'zip'
    """

    name = "zip"
    _counts = Poisson()
