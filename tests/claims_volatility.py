"""`Volatility` against simulations whose truth is known. `benchmarks/volatility.py` prints more."""

import functools

import numpy as np
import pytest
import volatile
from cases import ar1
from sampling import assert_mean, assert_share
from volatile import cart

import jaxvbs as vbs

pytestmark = pytest.mark.usefixtures("optimised")
FREE = cart(vbs.Volatility(1.0), vbs.Volatility(1.0))
EXCESS = dict(zip(volatile.KINDS, [0.001, 0.003, 0.01, 0.022, 0.043, 0.084], strict=True))
TARGETS = dict(zip(volatile.KINDS, [0.003, 0.008, 0.011, 0.025, 0.08, 0.23], strict=True))
"""The most by which the RMSE may exceed the oracle's, on the runs that the method was built for."""


@pytest.mark.parametrize("kind", TARGETS)
def test_the_states_meet_their_targets(kind):
    assert volatile.excess(FREE, volatile.tracks(12)[kind])[0] < TARGETS[kind]


@pytest.mark.parametrize("kind", EXCESS)
def test_the_states_are_near_the_oracles(kind):
    ours, oracles = volatile.errors(FREE, volatile.tracks(40, seed=1)[kind]) ** 2
    lost = (ours - oracles) / oracles.mean()
    assert_mean("squared error above the oracle's", lost, most=(1 + EXCESS[kind]) ** 2 - 1)


def test_the_papers_study():
    excess = volatile.on_the_papers_study(vbs.Volatility, 20)
    assert_mean("RMSE above the oracle's", excess, most=0.0043)


@pytest.mark.parametrize(
    ("rates", "claimed"),
    [
        ((0.05, 0.0), (0.89, 0.84, 0.91)),
        ((0.02, 0.003), (0.88, 0.92, 0.91)),
        ((0.05, 0.01), (0.87, 0.89, 0.89)),
    ],
)
def test_the_intervals_hold_on_its_own_prior(rates, claimed):
    held = volatile.held_on_its_prior(cart, "QR", *rates, 60)
    least, most = np.minimum(claimed, 0.9), np.maximum(claimed, 0.9)
    assert_share("coverage of the states, Q and R", held, least, most)


def test_constant_noise_does_not_double_the_intervals():
    assert_mean("width for Q and R", volatile.widths_on_constant_noise(2000, 20), most=(1.6, 1.75))


@pytest.mark.parametrize("noise", "QR")
def test_the_evidence_under_drift_against_a_particle_filter(noise):
    errors = volatile.evidence_errors(functools.partial(ar1, 0.95), noise, 0.05, 0.0, 16)
    assert np.abs(errors).max() < 3
    assert_mean("nats above the particle filter's", errors, {"Q": -0.6, "R": -0.2}[noise], 0)


def test_the_live_filter_closes_most_of_the_gap_where_r_jumps():
    runs = volatile.tracks(100)["R in loud spells"]
    assert_mean("gap closed", volatile.gap_closed(cart(0.1, vbs.Volatility(1.0)), runs), least=0.88)
