"""Neighbour graphs, from files, objects and geometry."""
