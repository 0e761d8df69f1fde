"""Bayesian latent Gaussian models, from a formula."""

from inlavb._errors import InlavbError, InlavbWarning

__all__ = ["InlavbError", "InlavbWarning"]
