"""Functions of several whole fits: ranking them, measuring one against another, and choosing among them."""
