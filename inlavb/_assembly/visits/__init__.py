"""Repeated visits to sites, whose rows are not independent given their predictors."""
