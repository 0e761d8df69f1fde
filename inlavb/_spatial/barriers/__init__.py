"""Land that a field goes round: its polygons, their outline at a mesh's resolution, and the triangles they block."""
