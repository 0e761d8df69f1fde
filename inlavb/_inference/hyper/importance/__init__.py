"""Integration over four or more hyperparameters by importance sampling. Start at `adapt.py`."""
