"""Filtering measurements as they arrive."""
