"""The simulator, the stored weights, and a few steps of the training."""

import jax
import numpy as np
import pytest
from cases import assert_close

from jaxvbs._models.learned import weights
from jaxvbs._models.learned.causal import Cell
from jaxvbs._models.learned.network import Network
from training import simulator
from training.courses import COURSES
from training.descent import train
from training.examples import Shape, examples

SMALL = Shape((1, 2), 48, 24)


def test_the_simulator_is_seeded_and_its_truth_is_whole():
    for seed in range(30):
        first, again = (simulator.batch((seed,), (1, 2, 3), 120, 3, hard=0.3) for _ in range(2))
        np.testing.assert_array_equal(first, again)
        assert np.isfinite(first.x[~np.isnan(first.y)]).all()
        assert (np.diff(first.t) >= 0).all()
        assert ((~np.isnan(first.y)).sum(axis=1) >= 3).all()


def test_the_weights_are_small_and_versioned(tmp_path, monkeypatch):
    assert 0 < sum(path.stat().st_size for path in weights.FOLDER.iterdir()) < 500_000
    network = weights.trained(Network, np.float32)
    weights.save(path := tmp_path / "network.npz", network)
    jax.tree.map(np.testing.assert_array_equal, weights.load(path, Network, np.float32), network)
    monkeypatch.setattr(weights, "VERSION", weights.VERSION + 1)
    with pytest.raises(ValueError, match="make weights"):
        weights.load(path, Cell, np.float32)


@pytest.mark.slow
@pytest.mark.parametrize("name", COURSES)
def test_a_few_steps_lower_the_loss_and_resume(name, tmp_path):
    course = COURSES[name][0]._replace(shapes=[SMALL], steps=40)
    with jax.enable_x64(False), jax.numpy_rank_promotion("allow"):
        trained = train(course, 0, tmp_path / "whole.eqx")
        loss, batches = jax.jit(course.loss), [examples((1, i), SMALL) for i in range(20)]
        before, after = (
            np.median([loss(network, batch)[0] for batch in batches])
            for network in (course.kind(np.random.default_rng(0)), trained)
        )
        assert after < before
        if name == "cell":  # the descent is the same for both
            train(course, 0, tmp_path / "broken.eqx", stop=15)
            jax.tree.map(assert_close, train(course, 0, tmp_path / "broken.eqx"), trained)
