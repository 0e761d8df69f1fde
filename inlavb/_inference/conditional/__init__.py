"""The field given θ: its mode, the Laplace approximation, and the corrections to that."""
