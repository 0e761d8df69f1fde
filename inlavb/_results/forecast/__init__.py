"""Subjects' courses over time, and forecasts for new subjects."""
