"""Fitting a model to one series. Start at `sweep.py`, the paper's Table I."""
