"""Meshes, coordinates and neighbour graphs. Uses nothing else of the package but its errors."""
