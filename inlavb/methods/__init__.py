"""Methods of inference. `inlavb.fit` takes a method's name, or one of these objects to set its options.

>>> import inlavb
>>> fit = inlavb.fit("CRIME ~ INC", inlavb.datasets.load("columbus"), method=VBC(correct=["Intercept"]))
"""

from inlavb.methods._infvb import INFVB
from inlavb.methods._laplace import VBC, Auto, Laplace
from inlavb.methods._mcmc import MCMC
from inlavb.methods._mfvb import MFVB
from inlavb.methods._sivi import SIVI

__all__ = ["INFVB", "MCMC", "MFVB", "SIVI", "VBC", "Auto", "Laplace"]
