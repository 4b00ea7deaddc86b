"""Series of many lengths share a few programs, and a very long one goes in pieces."""

import cases
import jax
import numpy as np
import oracles
import pandas as pd
import pytest
from cases import assert_close

import jaxvbs as vbs
from jaxvbs._io.tables import series


@pytest.mark.slow
def test_fifty_lengths_take_six_programs(room):
    names = []

    def listen(event, _, fun_name=""):
        names.extend([fun_name] * ("backend_compile" in event))

    # No other test has this model, and so none has compiled its programs.
    model = vbs.Model(A=1.0, b=0.5, C=1.0, d=0.5, G=1.0, m0=0.0, P0=9.0, Q=1.0, R=2.0)
    y = np.random.default_rng(0).normal(size=5000)
    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        for steps in range(100, 5001, 100):
            assert vbs.smooth(model, y[:steps]).Q.mean.shape == (steps - 1, 1, 1)
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)
    assert names.count("jit(posterior_of)") == 6
    assert len(names) <= 8


def test_a_padded_call_against_a_dense_solve():
    rng = np.random.default_rng(0)
    for T in (6, 9):
        shapes = {"A": (T - 1, 3, 3), "b": (T - 1, 3), "G": (T - 1, 3, 2), "C": (T, 2, 3)}
        parts = {name: 0.4 * rng.normal(size=s) for name, s in (shapes | {"d": (T, 2)}).items()}
        parts |= {"m0": np.ones(3), "P0": np.eye(3)}
        parts |= {"Q": cases.covariance(rng, 2, T - 1), "R": cases.covariance(rng, 2, T)}
        y = rng.normal(size=(T, 2))
        post = vbs.smooth(vbs.Model(**parts), y)
        mean, joint, log_likelihood = oracles.dense(y, **parts)
        assert_close(post.mean, mean)
        assert_close(post.cov, oracles.marginals(joint))
        assert_close(post.log_likelihood, log_likelihood)


def test_every_output_is_that_of_the_exact_length():
    model = vbs.Model(A=1, C=1, m0=0, P0=9, Q=1, R=2, lasting=vbs.LastingError(1.0, 5.0))
    y = np.arange(3.0)
    jax.tree.map(assert_close, vbs.smooth(model, y), jax.jit(vbs.smooth)(model, y))


def test_an_unstable_model_does_not_overflow_in_the_padding():
    model = vbs.Model(A=10.0, C=1.0, m0=0.0, P0=100.0, Q=1.0, R=2.0)
    assert all(vbs.smooth(model, np.ones(steps)).converged for steps in (3, 4))


@pytest.mark.slow
def test_pieces_join_into_the_whole(monkeypatch):
    rng, t = np.random.default_rng(0), np.arange(2500.0)
    metres = np.c_[200 * np.sin(t / 150), 1.4 * t]
    degrees = (metres + 4 * rng.normal(size=metres.shape)) / 111_000
    table = pd.DataFrame({"t": t, "lat": 1 + degrees[:, 0], "lon": degrees[:, 1]})
    for name, value in {"LONG": 2000, "PIECE": 1024, "OVERLAP": 100}.items():
        monkeypatch.setattr(series, name, value)
    result = vbs.smooth_table(table)
    assert "pieces" in result.attrs["summary"]
    errors = (result[["lat", "lon"]].to_numpy() - [1, 0]) * 111_000 - metres
    assert np.abs(errors).max() < 5
    assert (np.diff(result["distance"]) > 1).all()
    assert_close(result["distance"].iloc[-1], np.hypot(*np.diff(metres.T)).sum(), 0.01)


@pytest.mark.slow
def test_pieces_stay_on_the_default_device(monkeypatch):
    t, device, used = np.arange(2500.0), jax.local_devices()[-1], []
    table = pd.DataFrame({"t": t, "x": t / 50 + np.random.default_rng(0).normal(size=len(t))})
    for name, value in {"LONG": 2000, "PIECE": 1024, "OVERLAP": 100}.items():
        monkeypatch.setattr(series, name, value)

    def smooth(*arguments, **options):
        posterior = vbs.smooth(*arguments, **options)
        used.append(posterior.mean.devices())
        return posterior

    monkeypatch.setattr("jaxvbs._io.tables.fitting.smooth", smooth)
    with jax.default_device(device):
        vbs.smooth_table(table)
    assert used == [{device}] * 4
