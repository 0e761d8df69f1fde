"""Sparse Cholesky, selected inverses and constraints, each on a batch of matrices with one pattern."""
