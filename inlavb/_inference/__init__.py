"""From an assembled model to a posterior."""
