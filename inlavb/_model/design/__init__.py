"""The design A in η = Ax + offset, and its products."""
