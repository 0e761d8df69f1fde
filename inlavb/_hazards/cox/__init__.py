"""The Cox model: its predictor, and its partial likelihood in a form that the engine can fit."""
