"""Continuous and structural models with everything else, and their figures against the truth."""

import cases
import jax
import jax.numpy as jnp
import numpy as np
import oracles
import pytest
from cases import assert_close
from sampling import STANDARD_ERRORS, assert_mean, assert_share

import jaxvbs as vbs

TIMES = np.cumsum(np.random.default_rng(0).exponential(0.5, 300))


def spring(stiffness, Q=0.5, R=0.1, y=None):
    F = jnp.array([[0, 1], [-stiffness, -0.5]])
    return vbs.continuous(F=F, L=[[0], [1]], C=[[1, 0]], Q=Q, R=R, diffuse=True, times=TIMES)


def seasonal(phi, Q=0.5, R=0.1, y=TIMES):
    return vbs.structural(
        y, seasons=[(5.5, 1)], ar=jnp.array([phi]), Q=vbs.Blocks(0.01, 0.01, Q), R=R
    )


@pytest.mark.parametrize(("build", "claimed_excess"), [(spring, 0.005), (seasonal, 0.035)])
def test_with_gaps_transformations_batches_studies_and_fit(build, claimed_excess):
    truth, learned = build(0.7), {"Q": vbs.Drifting(1.0, 1), "R": vbs.Drifting(1.0, 1)}
    _, ys = cases.runs(truth, 300, 2)
    ys[:, :3] = ys[:, 100:120] = np.nan

    @jax.jit
    def smoothed(p, y):
        return vbs.smooth(build(p, **learned, y=y), y, tol=1e-10).mean

    each = np.array([smoothed(0.7, y) for y in ys])
    assert_close(jax.vmap(smoothed, (None, 0))(0.7, ys), each)
    assert_close(vbs.smooth_batch([build(0.7, **learned, y=y) for y in ys], ys).mean, each, 1e-5)

    def moved(h):
        return smoothed(0.7 + h, ys[0] + h * np.sin(TIMES)[:, None]).std()

    assert_close(jax.grad(moved)(0.0), oracles.central_difference(moved, 1e-4), 1e-5)

    study = vbs.run_study(
        truth, {"oracle": truth, "learned": build(0.7, **learned)}, steps=300, runs=20
    )
    excess = study["learned"]["rmse"] / study["oracle"]["rmse"] - 1
    assert_mean("RMSE above the oracle's", excess, most=claimed_excess)
    fitted = vbs.fit(build, 0.4, ys)
    assert fitted.converged
    assert abs(fitted.params - 0.7) < STANDARD_ERRORS * fitted.std


def test_heavy_tails_in_a_continuous_q():
    x, ys = cases.runs(spring(0.7, vbs.StudentT(0.5, 4), 0.01), 300, 100)
    post = vbs.smooth_batch(spring(0.7, vbs.StudentT(vbs.Drifting(1.0, 1), 4), 0.01), ys)
    assert post.converged.all()
    assert_mean("Q over the truth", post.Q.mean[:, 0] / 0.5, 1, 1.1)
    assert_share("coverage of the states", cases.covered(post, x).mean(axis=1), 0.87, 0.9)


@pytest.mark.parametrize(("steps", "most"), [(15, (0.55, 0.93, 0.995)), (100, (0.51, 0.91, 0.99))])
def test_forecasts_of_y_hold_their_level(steps, most):
    _, ys = cases.runs(cases.level(0.1, vbs.StudentT(1.0, 4)), steps + 10, 2000)
    model = cases.level(vbs.Drifting(1.0, 1), vbs.StudentT(vbs.Drifting(1.0, 1)))
    post = vbs.smooth_batch(model, ys[:, :steps])
    y = jax.vmap(lambda post: vbs.forecast(model, post, 10).y)(post)
    for level, highest in zip((0.5, 0.9, 0.99), most, strict=True):
        lower, upper = y.interval(level)
        is_inside = (lower < ys[:, steps:]) & (ys[:, steps:] < upper)
        assert_share(f"coverage at {level:.0%}, by horizon", is_inside, level, highest)
