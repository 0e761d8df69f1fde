"""Likelihoods. `inlavb.fit` takes a family's name, or one of these objects to set its options."""

from inlavb.families._base import Family
from inlavb.families._binomial import Binomial
from inlavb.families._cox import CoxPH
from inlavb.families._gaussian import Gaussian
from inlavb.families._poisson import Poisson

__all__ = ["Binomial", "CoxPH", "Family", "Gaussian", "Poisson"]
