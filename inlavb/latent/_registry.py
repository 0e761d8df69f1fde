"""The latent models by name. Each is imported when first used."""

from importlib import import_module
from typing import Any

from inlavb._errors import InlavbError, suggestion
from inlavb.latent._base import Effect
from inlavb.latent._custom import LatentModel, effect_class

_MODELS = {
    "iid": "_iid.Independent",
    "rw1": "_walks.FirstOrderWalk",
    "rw2": "_walks.SecondOrderWalk",
    "rw2d": "_thin_plate.ThinPlate",
    "seasonal": "_seasonal.Seasonal",
    "ar1": "_markov.FirstOrderAutoregression",
    "ar": "_autoregression.Autoregression",
    "ou": "_markov.OrnsteinUhlenbeck",
    "besag": "_besag.Besag",
    "bym": "_bym.Bym",
    "bym2": "_bym.Bym2",
    "leroux": "_leroux.Leroux",
    "besagproper": "_besag.ProperBesag",
    "matern": "_matern.Matern",
    "gp": "_process.Process",
    "basis": "_basis.Basis",
    "sar": "_lag.Sar",
    "sem": "_lag.Sem",
    "sac": "_lag.Sac",
    "mess": "_lag.Mess",
    "mess_error": "_lag.MessError",
    "mess11": "_lag.Mess11",
    "generic": "_generic.Generic",
}


def find_model(model: Any, term: str) -> type[Effect]:
    """The class for a name, or for a user's `LatentModel` or subclass of it."""
    if isinstance(model, LatentModel) or (isinstance(model, type) and issubclass(model, LatentModel)):
        return effect_class(model)
    if not isinstance(model, str) or model not in _MODELS:
        raise InlavbError(f"Term {term!r}: there is no model {model!r}. {suggestion(model, _MODELS)}")
    module, name = _MODELS[model].split(".")
    return getattr(import_module(f"inlavb.latent.{module}"), name)
