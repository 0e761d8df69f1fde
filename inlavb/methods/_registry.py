"""Methods by name."""

from importlib import import_module
from typing import Any

from inlavb._errors import InlavbError, suggestion
from inlavb.methods._base import Method

_METHODS = {
    "auto": "_laplace.Auto",
    "laplace": "_laplace.Laplace",
    "vbc": "_laplace.VBC",
    "infvb": "_infvb.INFVB",
    "mfvb": "_mfvb.MFVB",
    "sivi": "_sivi.SIVI",
    "mcmc": "_mcmc.MCMC",
}


def find_method(method: Any) -> Method:
    if isinstance(method, type) and issubclass(method, Method):
        return method()
    if isinstance(method, Method):
        return method
    if not isinstance(method, str) or method.lower() not in _METHODS:
        raise InlavbError(f"There is no method {method!r}. {suggestion(method, _METHODS)}")
    module, name = _METHODS[method.lower()].split(".")
    return getattr(import_module(f"inlavb.methods.{module}"), name)()
