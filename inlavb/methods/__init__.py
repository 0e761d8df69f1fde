"""Methods of inference. `inlavb.fit` takes a method's name, or one of these objects to set its options.

All work on one model, with hyperparameters θ and a Gaussian field x of coefficients and latent terms, and all return
the same `Fit`. `fit.check()` measures a method's error, and `inlavb.accuracy` compares two.

Examples
--------
>>> import inlavb
>>> counties = inlavb.datasets.load("nc_sids")
>>> method = inlavb.methods.VBC(correct=["Intercept"])
>>> fit = inlavb.fit("SID74 ~ 1", counties, "poisson", exposure="BIR74", method=method)
>>> fit.fixed["mean"].round(1).to_dict()
{'Intercept': -6.2}
"""

from inlavb.methods._infvb import INFVB
from inlavb.methods._laplace import VBC, Auto, Laplace
from inlavb.methods._mcmc import MCMC
from inlavb.methods._mfvb import MFVB
from inlavb.methods._sivi import SIVI

__all__ = ["INFVB", "MCMC", "MFVB", "SIVI", "VBC", "Auto", "Laplace"]
