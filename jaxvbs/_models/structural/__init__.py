"""Structural time series: a sum of a trend, seasons, an AR part and regressors (Harvey, 1989)."""
