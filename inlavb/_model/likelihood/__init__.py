"""The log-likelihood, as one block for each response."""
