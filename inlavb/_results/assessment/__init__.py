"""How good a fit is: checks, criteria, cross-validation and comparison."""
