"""Bayesian latent Gaussian models from a formula. Start with `inlavb.fit`."""

from inlavb import datasets, families, latent, methods, priors
from inlavb._api import fit
from inlavb._distributions.marginal import Marginal
from inlavb._errors import InlavbError, InlavbWarning
from inlavb._results.fit import Fit
from inlavb._spatial.graph import Graph
from inlavb._spatial.mesh import Mesh

__version__ = "0.1.0"

__all__ = [
    "Fit",
    "Graph",
    "InlavbError",
    "InlavbWarning",
    "Marginal",
    "Mesh",
    "datasets",
    "families",
    "fit",
    "latent",
    "methods",
    "priors",
]
