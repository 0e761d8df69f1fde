"""Exact sampling."""
