"""The hyperparameters θ: the search for their mode, and one file for each rule that integrates over them."""
