"""Likelihoods. `inlavb.fit` takes a family's name, or one of these objects to set its options."""

from inlavb.families._base import Family
from inlavb.families._gaussian import Gaussian
from inlavb.families._poisson import Poisson

__all__ = ["Family", "Gaussian", "Poisson"]
