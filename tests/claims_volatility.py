"""`Volatility` against simulations whose truth is known. `benchmarks/volatility.py` prints more."""

import functools

import numpy as np
import pytest
import volatile
from cases import ar1
from volatile import cart

import jaxvbs as vbs

pytestmark = pytest.mark.usefixtures("optimised")
FREE = cart(vbs.Volatility(1.0), vbs.Volatility(1.0))


@pytest.mark.parametrize("name", volatile.TARGETS)
def test_the_states_are_near_the_oracles(name):
    assert volatile.excess(FREE, volatile.tracks(12)[name])[0] < volatile.TARGETS[name]


def test_the_papers_study():
    assert volatile.on_the_papers_study(vbs.Volatility, 20)[0] < 0.008


@pytest.mark.parametrize("rates", [(0.05, 0.0), (0.02, 0.003), (0.05, 0.01)])
def test_the_intervals_hold_on_its_own_prior(rates):
    states, Q, R = volatile.held_on_its_prior(cart, "QR", *rates, 60)
    assert 0.86 < states < 0.94
    assert 0.80 < Q < 0.95
    assert 0.86 < R < 0.94


def test_constant_noise_does_not_double_the_intervals():
    assert max(volatile.widths_on_constant_noise(2000, 20)[:2]) < 2


@pytest.mark.parametrize("noise", "QR")
def test_the_evidence_under_drift_against_a_particle_filter(noise):
    errors = volatile.evidence_errors(functools.partial(ar1, 0.95), noise, 0.05, 0.0, 8)
    assert np.abs(errors).max() < 3


def test_the_live_filter_closes_most_of_the_gap_where_r_jumps():
    assert (
        volatile.gap_closed(cart(0.1, vbs.Volatility(1.0)), volatile.tracks(12)["R in loud spells"])
        > 0.8
    )
