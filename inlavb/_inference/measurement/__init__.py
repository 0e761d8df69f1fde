"""The error of a fit, measured against the exact likelihood."""
