"""Families by name."""

from typing import Any

from inlavb._errors import InlavbError, suggestion
from inlavb.families._base import Family
from inlavb.families._binomial import Binomial
from inlavb.families._cox import CoxPH
from inlavb.families._gaussian import Gaussian
from inlavb.families._poisson import Poisson

FAMILIES: dict[str, type[Family]] = {family.name: family for family in (Gaussian, Poisson, Binomial, CoxPH)}


def find_family(family: Any) -> Family:
    """The family that a name, an instance or a subclass stands for."""
    if isinstance(family, Family):
        return family
    if isinstance(family, type) and issubclass(family, Family):
        return family()
    if not isinstance(family, str):
        raise InlavbError(f"family= is a {type(family).__name__}. Give a name, or an object of inlavb.families.")
    if family.lower() not in FAMILIES:
        raise InlavbError(f"There is no family {family!r}. {suggestion(family, FAMILIES)}")
    return FAMILIES[family.lower()]()
