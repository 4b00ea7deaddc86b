"""Constant Q and R by statsmodels' maximum likelihood."""

import warnings

import numpy as np
from statsmodels.tsa.statespace.mlemodel import MLEModel


class _Fit(MLEModel):
    def __init__(self, y, model, covariances):
        nx = len(model.m0)
        super().__init__(y, k_states=nx)
        self.covariances = covariances
        self["transition"], self["design"] = _time_last(model.A), np.asarray(model.C)
        self["selection"] = np.eye(nx) if model.G is None else _time_last(model.G)
        self.initialize_known(np.asarray(model.m0), np.asarray(model.P0))

    def update(self, params, **options):
        self["state_cov"], self["obs_cov"] = self.covariances(super().update(params, **options))


def _time_last(matrix):
    matrix = np.asarray(matrix)
    return matrix if matrix.ndim == 2 else np.moveaxis(np.concatenate([matrix, matrix[-1:]]), 0, -1)


def fit(y, model, covariances, start):
    """statsmodels' result, where `covariances` maps free parameters to Q and R."""
    with warnings.catch_warnings(action="ignore"):
        return _Fit(y, model, covariances).fit(start, disp=False, maxiter=500, cov_type="none")


def maximum_likelihood(y, model, covariances, start):
    return fit(y, model, covariances, start).smoothed_state.T
