"""Stating a model, and accepting its measurements and times.

Start at `model.py`, which holds `Model`. `discretise.py` and `flow.py` bring a model in continuous
time into steps. The other modules check what a user gives, and find out what they can from it.
"""
