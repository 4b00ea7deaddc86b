"""Labelled columns in, labelled columns out."""
