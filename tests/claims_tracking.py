"""The nonlinear smoother and the live filter against oracles that know the noise."""

import equinox as eqx
import jax
import numpy as np
import pytest
import signals
from sampling import assert_mean

import jaxvbs as vbs
from jaxvbs._studies.paper import Q0, R0, tracking_model, varying_noise

pytestmark = pytest.mark.usefixtures("optimised")


def error(mean, x):
    """The RMSE of the position, in each run."""
    return np.sqrt(((mean - x)[..., ::2] ** 2).sum(axis=-1).mean(axis=-1))


@jax.jit
def filtered(live, y):
    return jax.vmap(lambda y: jax.lax.scan(live.step, live.init(), y)[1])(y)


def test_range_and_bearing():
    errors = []
    for x, y, Q, R in map(signals.radar, range(100)):
        model = vbs.range_bearing(y)
        oracle = eqx.tree_at(lambda m: (m.Q, m.R), model, (vbs.Known(Q), vbs.Known(R)))
        post = vbs.smooth(model, y)
        assert post.converged
        errors.append([error(post.mean, x), error(vbs.smooth(oracle, y).mean, x)])
    ours, oracles = np.transpose(errors)
    assert_mean("RMSE above the oracle's", (ours - oracles) / oracles.mean(), most=0.11)


def test_the_filter_closes_most_of_the_gap_to_the_oracle():
    study = varying_noise()
    keys = jax.random.split(jax.random.key(0), 20)
    x, y = jax.vmap(lambda key: vbs.simulate(study.truth, study.steps, key))(keys)
    for q, r, first in [(1, 1, 0), (100, 0.01, 500), (0.01, 100, 500)]:
        learning = tracking_model(vbs.Drifting(q * Q0), vbs.Drifting(r * R0))
        ours, oracle, nominal = (
            error(filtered(vbs.Filter(model), y).mean[:, first:], x[:, first:])
            for model in (learning, study.truth, tracking_model(Q0, R0))
        )
        closed = (nominal - ours) / np.mean(nominal - oracle)
        assert_mean(f"gap closed, from {q} Q₀ and {r} R₀", closed, least=0.93)


def test_a_million_steps_in_float32():
    k = np.arange(1_000_000)[None, :, None]
    path = 100 * np.sin(k / 200)
    y = path + np.random.default_rng(0).standard_t(4, path.shape)
    with jax.enable_x64(False):
        estimate = filtered(vbs.Filter(1), y)
    assert estimate.mean.dtype == np.float32
    assert not estimate.status.any()
    # Stretches that are far longer than the filter's memory count as independent runs.
    stretches = error(estimate.mean.reshape(100, 10_000, 2), path.reshape(100, 10_000, 1))
    assert_mean("RMSE, late less early", stretches[50:] - stretches[:50], most=0)
    assert_mean("RMSE", stretches[50:], most=0.49)
