"""Series that share the vector lanes come out as they do alone."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import VELOCITY, assert_close, with_gaps

import jaxvbs as vbs
from jaxvbs._fusion import emit
from jaxvbs._runtime import structure

SERIES, STEPS, SWEEPS = 19, 40, 3
Y = np.cumsum(np.random.default_rng(0).normal(size=(SERIES, STEPS, 1)), axis=1)
Y[1], Y[12, 20:] = with_gaps(Y[1]), np.nan
MODEL = vbs.Model(**VELOCITY, P0=np.eye(2), Q=vbs.Drifting(np.eye(2)), R=vbs.BetaBartlett(1.0, 0.9))


@pytest.fixture(autouse=True)
def lanes(monkeypatch):
    """They are taken however little the work, and a test that does not reach them fails."""
    for name, value in {"LEAST_WORK": 100, "LEAST_FOR_LANES": 1, "BY_ENTRIES": True}.items():
        monkeypatch.setattr(structure, name, value)
    widths, load = set(), emit.Emitter.load
    monkeypatch.setattr(
        emit.Emitter, "load", lambda self, *place: widths.add(self.lanes) or load(self, *place)
    )
    yield
    assert (8,) in widths


@jax.jit
def alone(model, y):
    return vbs.smooth(model, y, iterations=SWEEPS)


def assert_as_alone(batch, index, model=MODEL):
    expected = jax.tree.leaves(alone(model, Y[index]))
    for found, leaf in zip(jax.tree.leaves(batch), expected, strict=True):
        assert_close(np.asarray(found[index], float), np.asarray(leaf, float))


def test_a_batch_with_gaps_and_one_bad_series():
    y = Y.copy()
    y[2, 7] = np.inf
    batch = vbs.smooth_batch(MODEL, y, iterations=SWEEPS)
    assert batch.status[2] == vbs.Status.INVALID_INPUT
    for index in (0, 1, 3, 12, SERIES - 1):
        assert_as_alone(batch, index)


def test_vmap_over_models_and_series():
    def with_slip(slip):
        return eqx.tree_at(lambda m: m.A, MODEL, jnp.asarray(MODEL.A).at[1, 0].set(slip))

    slips = np.linspace(0, -0.1, SERIES)
    batch = jax.vmap(lambda slip, y: vbs.smooth(with_slip(slip), y, iterations=SWEEPS))(slips, Y)
    for index in (0, 12, SERIES - 1):
        assert_as_alone(batch, index, with_slip(slips[index]))


@pytest.mark.slow
def test_the_gradient_of_a_batch_against_finite_differences():
    @jax.jit
    def loss(slip):
        model = eqx.tree_at(lambda m: m.A, MODEL, jnp.asarray(MODEL.A).at[1, 0].set(slip))
        return (vbs.smooth_batch(model, Y, iterations=SWEEPS).mean ** 2).sum()

    assert_close(jax.grad(loss)(0.0), (loss(1e-6) - loss(-1e-6)) / 2e-6, 1e-5)


@pytest.mark.slow
def test_a_study_scores_each_run_as_it_is_alone():
    truth = vbs.Model(**VELOCITY, P0=np.eye(2), Q=np.eye(2), R=1.0)
    smoothers = {"oracle": truth, "learned": MODEL}
    study = vbs.run_study(truth, smoothers, steps=STEPS, runs=SERIES, iterations=SWEEPS)
    for run in (0, 9, SERIES - 1):
        x, y = vbs.simulate(truth, STEPS, jax.random.fold_in(jax.random.key(0), run))
        for name, model in smoothers.items():
            error = alone(model, y).mean[:, 0] - x[:, 0]
            assert_close(study[name]["rmse"][run], np.sqrt(np.mean(error**2)))
