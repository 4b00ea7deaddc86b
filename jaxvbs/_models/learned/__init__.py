"""The learned noise update, which `auto` and `Filter(n)` run. `training/` makes its weights.

The constants of the features and the networks are part of what was trained. To change one, train
again.
"""
