"""Constant Q and R by statsmodels' maximum likelihood."""

import warnings

import numpy as np
from statsmodels.tsa.statespace.mlemodel import MLEModel


class _Fit(MLEModel):
    def __init__(self, y, model, covariances):
        nx = len(model.m0)
        super().__init__(y, k_states=nx)
        self.covariances = covariances
        self["transition"], self["design"] = np.asarray(model.A), np.asarray(model.C)
        self["selection"] = np.eye(nx)
        self.initialize_known(np.asarray(model.m0), np.asarray(model.P0))

    def update(self, params, **options):
        self["state_cov"], self["obs_cov"] = self.covariances(super().update(params, **options))


def maximum_likelihood(y, model, covariances, start):
    """The smoothed states, where `covariances` maps free parameters to Q and R."""
    with warnings.catch_warnings(action="ignore"):
        fit = _Fit(y, model, covariances).fit(start, disp=False, maxiter=500, cov_type="none")
    return fit.smoothed_state.T
