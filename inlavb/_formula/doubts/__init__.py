"""Warnings about input that can be read, but probably not as its author meant."""
