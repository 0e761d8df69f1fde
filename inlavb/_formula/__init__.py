"""From the text of a formula, and a frame, to columns."""
