"""From formulas, frames and priors to the assembled model, and from new rows to its targets."""
