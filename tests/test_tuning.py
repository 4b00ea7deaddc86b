import cases
import jax
import jax.numpy as jnp
import numpy as np
import optax
import oracles
import pytest
from cases import assert_close, level
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import multivariate_normal

import jaxvbs as vbs
from jaxvbs._learning.descent import minimise
from jaxvbs._learning.held_out import folds, surprise
from jaxvbs._learning.parameters import Parameters


def walk(deviation, series=2, steps=400):
    rng = np.random.default_rng(0)
    x = np.cumsum(0.1 * rng.normal(size=(series, steps, 1)), axis=1)
    return x, x + deviation * rng.normal(size=x.shape)


def tuned(discount, y, **options):
    model = level(0.01, vbs.Drifting(1.0, discount))
    return vbs.tune(*cases.in_float32((model, y)), progress=False, **options)


def test_the_held_out_density_against_a_dense_solve():
    parts, y = cases.system()
    y, held = cases.with_gaps(y), folds(np.full(30, True), 2)[2]
    seen, model = np.where(held[:, None], np.nan, y), vbs.Model(**parts)
    mean, joint, _ = oracles.dense(seen, **parts)
    C, expected = parts["C"], 0
    for k in np.flatnonzero(held):
        keep, cov = ~np.isnan(y[k]), C @ joint[k, k] @ C.T + parts["R"]
        expected -= multivariate_normal((C @ mean[k])[keep], cov[keep][:, keep]).logpdf(y[k, keep])
    assert_close(jax.jit(surprise)(model, vbs.smooth(model, seen), y), expected)


@pytest.mark.slow
def test_both_starts_find_the_same_discount_for_drifting_noise():
    _, y = walk(np.exp(np.sin(np.arange(400) / 20))[:, None])
    low, high = (tuned(start, y) for start in (0.6, 0.999))
    assert 0.7 < low.model.R.discount < 0.95
    assert high.model.R.discount == pytest.approx(float(low.model.R.discount), abs=0.05)
    assert high.losses.min() < high.losses[0] - 0.1
    assert "Drifting" in repr(high)


@pytest.mark.slow
def test_on_constant_noise_the_discount_moves_towards_one():
    assert tuned(0.8, walk(1.0)[1]).model.R.discount > 0.97


@pytest.mark.slow
def test_a_leaf_that_shapes_no_window_is_tuned_by_the_evidence():
    y = walk(1.0)[1]
    result = tuned(1.0, y, learn=lambda model: model.A, steps=3)
    evidence = sum(vbs.log_evidence(result.model, one) for one in y.astype(np.float32))
    assert_close(result.losses.min(), -evidence / 800, 1e-4)


@pytest.mark.slow
def test_the_tuned_discount_is_the_one_under_which_the_smoother_does_best():
    R = np.where(np.arange(400) // 100 % 2, 3, 0.3)
    y = walk(np.sqrt(R)[:, None])[1].astype(np.float32)

    def error(model):
        posteriors = (vbs.smooth(model, one) for one in y)
        return cases.rmse([np.log(post.R.mean.ravel() / R) for post in posteriors], 0)

    models = (level(0.01, vbs.Drifting(1.0, x)) for x in np.arange(0.8, 0.98, 0.02))
    assert error(tuned(0.98, y).model) < 1.1 * min(map(error, cases.in_float32(list(models))))


@pytest.mark.slow
def test_folds_are_made_of_measurements():
    _, y = walk(np.exp(np.sin(np.arange(100) / 5))[:, None], steps=100)
    sparse = np.where(np.arange(400)[:, None] % 4, np.nan, y.repeat(4, axis=1))
    result = tuned(0.9, sparse, block=1)
    assert result.model.R.discount < 0.7
    assert result.losses.min() < result.losses[0] - 0.1


@pytest.mark.slow
def test_a_tuned_dof_stays_sound():
    y = np.random.default_rng(0).standard_t(3, 400)
    model = level(1e-6, vbs.StudentT(1.0, dof=0.5))
    result = vbs.tune(model, y, learn=lambda m: m.R.dof, iterations=3, block=1)
    assert 2 < result.model.R.dof < 5


@pytest.mark.slow
def test_small_noise_in_float32_gives_a_finite_objective():
    assert np.isfinite(tuned(0.9, walk(0.01)[1]).losses).all()


def test_a_users_loss_optimiser_and_leaves_with_a_fixed_count_of_sweeps():
    x, y = (part[0] for part in walk(1.0))
    model = level(10.0, vbs.BetaBartlett(1.0, 0.9))
    result = vbs.tune(
        model,
        y,
        loss=lambda post: jnp.mean((post.mean - x) ** 2),
        learn=lambda m: (m.Q.cov, m.R.discount),
        optimizer=optax.adam(0.3),
        steps=25,
        iterations=3,
        progress=False,
    )
    assert len(result.losses) == 25
    assert result.losses.min() < result.losses[0] / 3
    assert 0 < result.model.Q.cov < 0.1
    assert result.model.R.nominal == model.R.nominal


@given(st.floats(-3, 3))
def test_any_offset_leaves_the_model_valid(offset):
    parts, _ = cases.system()
    Q, R = vbs.BetaBartlett(parts["Q"], 0.9), vbs.StudentT(vbs.Drifting(parts["R"]), dof=4.0)
    model = vbs.Model(**parts | {"Q": Q, "R": R})
    parameters = Parameters(model, lambda m: m, 30)
    zeros = parameters.zeros(float)
    assert all(rule.holds for rule in parameters.moved([z + offset for z in zeros])._rules())
    jax.tree.map(assert_close, parameters.moved(zeros), model)


def test_a_failed_step_is_taken_back_and_a_failed_start_raises():
    def objective(offsets):
        (x,) = offsets
        return (x - 0.4) ** 2 if x < 0.9 else np.nan, [2 * (x - 0.4)]

    (best,), losses = minimise(objective, [jnp.zeros(())], None, 20, False)
    assert np.isnan(losses[1])
    assert best == pytest.approx(0.4, abs=0.11)
    with pytest.raises(ValueError, match="not finite at the start"):
        minimise(objective, [jnp.ones(())], None, 20, False)
