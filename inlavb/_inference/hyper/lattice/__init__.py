"""Integration over a few hyperparameters on a lattice. Start at `grow.py`."""
