"""The assembled model: arrays only."""
