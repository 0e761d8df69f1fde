"""What it takes to write a latent model of one's own. The built-in ones are named in `f(..., model=...)`.

Examples
--------
>>> from inlavb.latent import LatentModel, Parameter
"""

from inlavb.latent._custom import LatentModel
from inlavb.priors._base import Parameter

__all__ = ["LatentModel", "Parameter"]
