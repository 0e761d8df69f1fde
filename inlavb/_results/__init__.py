"""The fit: tables, predictions and everything else that follows from a posterior."""
