"""Seeded random analyses with known truths, for tests/test_random_analyses.py and benchmarks/random_models.py.

A new family joins by an entry in `responses.RESPONSES`, and a new term by one in `terms.TERMS`.
"""
