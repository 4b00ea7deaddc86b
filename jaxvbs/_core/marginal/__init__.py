"""The marginal likelihood p(y), or evidence.

`filter.py` integrates out what changes from step to step, and `integral.py` the constants.
`paths.py` does both for `Volatility`.
"""
