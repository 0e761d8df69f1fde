"""Triangle meshes, and finite elements on them."""
