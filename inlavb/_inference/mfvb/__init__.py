"""Mean-field variational Bayes."""
