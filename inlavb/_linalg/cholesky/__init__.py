"""The sparse Cholesky factor: its ordering, its structure, and the back ends that fill it."""
