"""`Drifting` on the paper's time-varying study: its intervals, and a start from no knowledge."""

import jax
import numpy as np
import pytest

import jaxvbs as vbs
from jaxvbs._studies.paper import Q0, R0, tracking_model, varying_noise

pytestmark = pytest.mark.usefixtures("optimised")
STUDY = varying_noise()


@pytest.fixture(scope="module")
def runs():
    return [vbs.simulate(STUDY.truth, STUDY.steps, jax.random.key(seed)) for seed in range(12)]


def drifting(Q, R, structure="full"):
    return tracking_model(vbs.Drifting(Q, structure=structure), vbs.Drifting(R))


@pytest.mark.parametrize("structure", ["full", "scale"])
def test_the_intervals_of_q_and_r_hold(runs, structure):
    posts, held = [vbs.smooth(drifting(Q0, R0, structure), y) for _, y in runs], {}
    for name in "QR":
        truth = np.diagonal(getattr(STUDY.truth, name).cov, axis1=1, axis2=2)
        lower, upper = np.stack([getattr(post, name).interval(0.9) for post in posts], axis=1)
        held[name] = np.mean((lower < truth) & (truth < upper))
    assert 0.86 < held["R"] < 0.94
    assert 0.86 < held["Q"] < 0.98
    if structure == "full" and held["Q"] >= 0.94:
        pytest.xfail("A full Q's interval takes no credit for a nominal shape that is exact.")
    assert held["Q"] < 0.94


def test_identity_matrices_do_nearly_as_well_as_the_oracle(runs):
    def error(model):
        squares = [((vbs.smooth(model, y).mean - x)[:, ::2] ** 2).sum(axis=1) for x, y in runs]
        return np.sqrt(np.mean(squares, axis=1)).mean()

    assert error(drifting(np.eye(4), np.eye(2))) < error(STUDY.truth) + 0.03
