"""Priors, given to `inlavb.fit` in a dict under the names that the summary prints.

A prior is on the quantity that its key names: "time.sd", "time.variance" and "time.precision" address one
hyperparameter. "*" covers every coefficient without a key of its own, the intercept included. A prior is cut to the
quantity's range, so `Normal(0, 1)` on an sd is half-normal.

Examples
--------
>>> import inlavb
>>> areas = inlavb.datasets.load("columbus")
>>> from inlavb import priors as p
>>> fit = inlavb.fit("CRIME ~ INC", areas, priors={"INC": p.Normal(0, 1), "gaussian.sd": p.PCSd(30, 0.01)})
>>> fit.fixed.loc["INC", "mean"].round(1).item()
-1.9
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
