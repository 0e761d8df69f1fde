"""The latent models by name. Each is imported when first used."""

from importlib import import_module
from typing import Any

from inlavb._errors import InlavbError, suggestion
from inlavb.latent._base import Effect

_MODELS = {
    "iid": "_iid.Independent",
    "rw1": "_walks.FirstOrderWalk",
    "rw2": "_walks.SecondOrderWalk",
    "matern": "_matern.Matern",
}


def find_model(model: Any, term: str) -> type[Effect]:
    if not isinstance(model, str) or model not in _MODELS:
        raise InlavbError(f"Term {term!r}: there is no model {model!r}. {suggestion(model, _MODELS)}")
    module, name = _MODELS[model].split(".")
    return getattr(import_module(f"inlavb.latent.{module}"), name)
