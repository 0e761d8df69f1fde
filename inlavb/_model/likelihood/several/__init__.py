"""Likelihoods in which a row has several predictors."""
