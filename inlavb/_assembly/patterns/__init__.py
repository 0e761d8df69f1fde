"""Point patterns, which to the engine are Poisson counts on the tiles of a window."""
