"""Bayesian latent Gaussian models from a formula. Start with `inlavb.fit`."""

from inlavb import datasets, families, latent, methods, plots, priors
from inlavb._api import fit
from inlavb._distributions.marginal import Marginal
from inlavb._errors import InlavbError, InlavbWarning
from inlavb._results.accuracy import accuracy
from inlavb._results.comparison import compare
from inlavb._results.fit import Fit
from inlavb._results.rank import choose_rank
from inlavb._results.saving import load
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
    "accuracy",
    "choose_rank",
    "compare",
    "datasets",
    "families",
    "fit",
    "latent",
    "load",
    "methods",
    "plots",
    "priors",
]
