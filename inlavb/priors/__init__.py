"""Priors, given to `inlavb.fit` in a dict under the names that the summary prints.

>>> from inlavb import priors as p
>>> chosen = {"*": p.Normal(0, 10), "time.sd": p.PCSd(1, 0.01)}
"""

from inlavb.priors._covariance import HuangWand, InverseWishart
from inlavb.priors._penalised import PCCorrelation, PCMixing, PCRange, PCSd
from inlavb.priors._standard import Fixed, Flat, Gamma, HalfCauchy, InverseGamma, Normal, Uniform

__all__ = [
    "Fixed",
    "Flat",
    "Gamma",
    "HalfCauchy",
    "HuangWand",
    "InverseGamma",
    "InverseWishart",
    "Normal",
    "PCCorrelation",
    "PCMixing",
    "PCRange",
    "PCSd",
    "Uniform",
]
