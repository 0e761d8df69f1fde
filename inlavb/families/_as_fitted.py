"""From the family that the user gave to the one that is fitted."""

from inlavb.families._base import Family, hooks
from inlavb.families._censored import Censored
from inlavb.families._relinked import Relinked, with_default_link
from inlavb.families._response import Response


def as_fitted(family: Family, response: Response) -> Family:
    """With its link, and the censoring of the observed `response`. A survival family does its own censoring."""
    relink = hooks(family).relink
    fitted = with_default_link(family) if relink else family
    if response.ends is not None and response.upper is None:
        fitted = Censored(fitted, response)
    return Relinked(fitted, family, response) if relink else fitted
