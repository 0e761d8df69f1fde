"""Families by name."""

from typing import Any

from inlavb import families
from inlavb._errors import InlavbError, suggestion
from inlavb.families._base import Family

FAMILIES: dict[str, type[Family]] = {
    member.name: member
    for member in (getattr(families, name) for name in families.__all__)
    if issubclass(member, Family) and member is not Family
}
_OTHER_NAMES = {
    "normal": "gaussian",
    "bernoulli": "binomial",
    "t": "student",
    "pom": "ordinal",
    "multinomial": "categorical",
    "nmix": "nmixture",
    "zeroinflatedpoisson0": "hurdle_poisson",
    "zeroinflatedpoisson1": "zip",
    "zeroinflatednbinomial0": "hurdle_nbinomial",
    "zeroinflatednbinomial1": "zinb",
    "zeroinflatedbinomial1": "zib",
    "exponentialsurv": "exponential",
    "weibullsurv": "weibull",
    "gammasurv": "gamma",
    "lognormalsurv": "lognormal",
    "loglogisticsurv": "loglogistic",
}
# A quasi-likelihood is no distribution. These families have the extra variance that it allows for.
_FOR_QUASI = {"quasipoisson": "nbinomial", "quasibinomial": "betabinomial"}


def find_family(family: Any) -> Family:
    """The family that a name, an instance or a subclass stands for."""
    if isinstance(family, Family):
        return family
    if isinstance(family, type) and issubclass(family, Family):
        return family()
    if not isinstance(family, str):
        raise InlavbError(f"family= is a {type(family).__name__}. Give a name, or an object of inlavb.families.")
    name = _OTHER_NAMES.get(family.lower(), family.lower())
    if name not in FAMILIES:
        letters = "".join(filter(str.isalnum, name))
        if letters in _FOR_QUASI:
            raise InlavbError(
                f"There is no family {family!r}, since a Bayesian fit needs a full likelihood. For overdispersed "
                f"counts, use family={_FOR_QUASI[letters]!r}."
            )
        # The classes' names help to match a spelling such as "negative_binomial".
        spelt = {member.__name__.lower(): name for name, member in FAMILIES.items()}.get(letters)
        raise InlavbError(f"There is no family {family!r}. {suggestion(spelt or family, FAMILIES)}")
    return FAMILIES[name]()
