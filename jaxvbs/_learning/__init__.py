"""Comparing models, and learning their parameters from data.

evidence.py      `log_evidence`, and the evidence of a batch as an optimiser's objective
fit.py           `fit`: the parameters of the greatest evidence, with their standard errors
maximise.py      the search that `fit` runs, and what the Hessian says of each parameter
tune.py          `tune`: the discounts, or other leaves, with which the smoother does best
parameters.py    the leaves that `tune` moves, as offsets that may take any value
held_out.py      its default loss, by cross-validation
descent.py       its loop of gradient steps
"""
