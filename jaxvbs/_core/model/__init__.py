"""Stating a model, and accepting its measurements and times."""
