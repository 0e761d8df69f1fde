"""Where the work runs: in batches, on threads, or on an executor."""
