"""The window of a point pattern, the cells of its covariates, and the tiles on which its points are counted."""
