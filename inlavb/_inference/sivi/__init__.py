"""Semi-implicit variational inference."""
