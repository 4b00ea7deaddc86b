"""Noise whose log size drifts and jumps.

`prior.py` states the model, and `model.py` is the noise model that learns it. In each sweep
`chain.py` finds the jumps on a grid of sizes, and `walk.py` then finds the drift between them with
no grid. `integral.py` gives the evidence. `docs/method.md` has the reasons.
"""
