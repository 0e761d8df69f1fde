"""Posterior distributions of single numbers."""
