"""Bayesian latent Gaussian models from a formula. Start with `inlavb.fit`.

Examples
--------
>>> import inlavb
>>> fit = inlavb.fit("CRIME ~ INC", inlavb.datasets.load("columbus"))
>>> fit.fixed[["mean", "sd"]].round(1).loc["INC"].to_dict()
{'mean': -2.0, 'sd': 0.3}
"""

import importlib as _importlib
import typing as _typing

from inlavb._version import __version__ as __version__

__all__ = [
    "Check",
    "Criteria",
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
    "expected",
    "families",
    "fit",
    "latent",
    "load",
    "methods",
    "plots",
    "priors",
]

if _typing.TYPE_CHECKING:
    from inlavb import datasets, families, latent, methods, plots, priors
    from inlavb._api import fit
    from inlavb._distributions.marginal import Marginal
    from inlavb._errors import InlavbError, InlavbWarning
    from inlavb._expected import expected
    from inlavb._results.assessment.check import Check
    from inlavb._results.assessment.criteria import Criteria
    from inlavb._results.comparison.accuracy import accuracy
    from inlavb._results.comparison.choose_rank import choose_rank
    from inlavb._results.comparison.compare import compare
    from inlavb._results.fit import Fit
    from inlavb._results.saving import load
    from inlavb._spatial.graphs.graph import Graph
    from inlavb._spatial.meshes.mesh import Mesh
else:
    # Each name is imported on first use, since the engine brings in SciPy. The rest of __all__ are subpackages.
    _HOMES = {
        "Check": "_results.assessment.check",
        "Criteria": "_results.assessment.criteria",
        "Fit": "_results.fit",
        "Graph": "_spatial.graphs.graph",
        "InlavbError": "_errors",
        "InlavbWarning": "_errors",
        "Marginal": "_distributions.marginal",
        "Mesh": "_spatial.meshes.mesh",
        "accuracy": "_results.comparison.accuracy",
        "choose_rank": "_results.comparison.choose_rank",
        "compare": "_results.comparison.compare",
        "expected": "_expected",
        "fit": "_api",
        "load": "_results.saving",
    }

    def __getattr__(name: str) -> object:
        if name not in __all__:
            raise AttributeError(f"module 'inlavb' has no attribute {name!r}")
        module = _importlib.import_module(f"inlavb.{_HOMES.get(name, name)}")
        return globals().setdefault(name, getattr(module, name) if name in _HOMES else module)

    def __dir__() -> list[str]:
        return sorted({*globals(), *__all__})
