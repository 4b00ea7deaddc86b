"""`within`, and the printout of each size over its nominal one."""

import jax
import numpy as np
import pytest
from cases import assert_close, level, rmse

import jaxvbs as vbs


def battery(Q):
    """A charge that a known current drains, seen through a voltage whose model is a little off."""
    rng, charge = np.random.default_rng(0), np.linspace(0.9, 0.1, 400)
    y = charge + 0.05 * np.sin(40 * charge) + 0.03 * rng.normal(size=400)
    drain = charge[1] - charge[0]
    model = vbs.Model(A=1.0, b=drain, C=1.0, m0=0.9, P0=1e-4, Q=Q, R=vbs.Drifting(1e-3, 1))
    post = vbs.smooth(model, y)
    assert post.converged
    return post, rmse(post.mean[:, 0], charge)


@pytest.mark.parametrize(
    "noise", [vbs.Drifting, pytest.param(vbs.Volatility, marks=pytest.mark.slow)]
)
def test_a_bound_keeps_q_from_absorbing_a_wrong_model(noise):
    (free, free_error), (held, error) = (battery(noise(1e-8, within=w)) for w in (1e6, 3.0))
    assert free.Q.size_ratio[0] > 100
    assert f"{free.Q.size_ratio[0]:.3g} times the nominal" in repr(free)
    assert "BOUND" not in repr(free)
    assert error < free_error / 4
    assert max(held.Q.mean.max(), held.Q.effective.max()) <= 9e-8 * (1 + 1e-9)
    if noise is vbs.Volatility:
        assert held.Q.interval()[1].max() <= 9e-8 * (1 + 1e-9)
    assert held.Q.effective.min() >= 1e-8 / 9 * (1 - 1e-9)


def test_a_full_matrix_is_bounded_entry_by_entry_and_the_entry_is_named():
    y = np.random.default_rng(0).normal(size=(200, 2)) * [1.5, 10]
    parts = {"A": 0.5, "C": [[1], [1]], "m0": 0, "P0": 1, "Q": 0.01}
    post = vbs.smooth(vbs.Model(**parts, R=vbs.Drifting(np.eye(2), 1, within=3)), y)
    assert post.converged
    assert_close(post.R.size_ratio, [y[:, 0].var(), 9], 0.03)
    assert "ON ITS BOUND: entry 1 in 100% of the steps" in repr(post)


@pytest.mark.slow
@pytest.mark.parametrize("noise", [vbs.Drifting, vbs.Volatility])
def test_the_live_filter_and_the_evidence_heed_the_bound(noise):
    y = 10 * np.random.default_rng(0).normal(size=200)
    model = level(0.01, noise(1.0, within=2))
    live = vbs.Filter(model)
    assert_close(jax.lax.scan(live.step, live.init(), y)[1].R.max(), 4)
    if noise is vbs.Volatility:  # the evidence of `Drifting` bounds only the size that it starts at
        assert abs(vbs.log_evidence(model, y) - vbs.log_evidence(level(0.01, 4.0), y)) < 3
