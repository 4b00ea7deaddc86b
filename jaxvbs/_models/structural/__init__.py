"""Structural time series: a sum of a trend, seasons, an AR part and regressors (Harvey, 1989).

builder.py          `structural`, which adds the components up into one model. Start here.
components.py       each component, as a small state-space model
model.py            `StructuralModel`, which names the states and the noises
autoregression.py   the AR part's stationary start, and the estimate of its coefficients
skew.py             the test of whether the noise is skewed, which decides the default R
"""
