"""From the options of `f(...)` to an effect: its model, then its constraints, groups and replicates."""

from typing import Any

from inlavb._errors import InlavbError, suggestion
from inlavb.latent._base import Effect, Rows, Setting
from inlavb.priors._defaults import Defaults

_COMMON = ("model", "name", "by", "replicate", "group", "group_model", "constrain", "constraints", "scale")


def build_effect(
    model: type[Effect], name: str, observed: Rows, everything: Rows, defaults: Defaults, options: dict[str, Any]
) -> Effect:
    """`options` are those of `f(...)` other than model, name, by, group and replicate, which the caller has used."""
    own = model.__init__.__kwdefaults__ or {}
    for option in options:
        if option not in own and option not in _COMMON:
            raise InlavbError(f"Term {name!r}: there is no option {option!r}. {suggestion(option, [*own, *_COMMON])}")
    constrain = options.get("constrain", model.intrinsic)
    setting = Setting(name, observed, everything, defaults, constrain, options.get("scale"))
    return model(setting, **{option: options[option] for option in own if option in options})  # type: ignore[call-arg]
