"""The evidence, or marginal likelihood, p(y): the density of y with all unknowns integrated out.

Start at `evidence.py`, which puts the other modules together.

- `filter.py` integrates out what changes from step to step: the states, the drift of the noises'
  sizes (with `slopes.py`), and the Student-t weights (with `tails.py`).
- `opening.py` gives that filter a prior under which an early outlier does not lead it astray.
- `integral.py` integrates over the constants, such as a noise's size, shape and dof.
- `paths.py` handles `Volatility`, and `sensors.py` the R of many sensors.
"""
