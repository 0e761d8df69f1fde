"""Predictions, joint draws and linear combinations."""
