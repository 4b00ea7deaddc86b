"""The collapsed filter for a block-diagonal R gives what the dense one does."""

import cases
import jax
import numpy as np
import oracles
import pytest
from cases import assert_close
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxvbs as vbs
from jaxvbs._core.algebra import BlockDiagonal, Layout, diagonal, dot, restricted_inverse
from jaxvbs._core.noise import compact

SENSORS, STEPS = 10, 40
RNG = np.random.default_rng(0)
LABELS = np.array([0, 0, 1, 2, 1, 3, 3, 3, 4, 5])
PATTERN = np.equal.outer(LABELS, LABELS)
PARTS = cases.system(3, SENSORS, STEPS)[0]
PARTS["C"][:, 2] = 0  # no sensor sees this state, so the information is singular
PARTS["R"] = PARTS["R"] * PATTERN
X, Y = (runs[0] for runs in cases.runs(vbs.Model(**PARTS), STEPS, 1))
Y[RNG.random(Y.shape) < 0.2] = Y[5] = np.nan
EYE = np.eye(SENSORS)
APART = vbs.Drifting(EYE, structure="diagonal")


def both_ways(monkeypatch, f):
    """With few sensors' dense filter, the result comes second."""
    results = []
    for least in (compact.MANY_SENSORS, 1000):
        monkeypatch.setattr(compact, "MANY_SENSORS", least)
        jax.clear_caches()
        results.append(f())
    jax.clear_caches()
    return results


@settings(max_examples=4)
@given(st.lists(st.integers(0, 3), min_size=6, max_size=6), st.integers(0, 2**32))
def test_the_algebra_of_blocks_is_that_of_the_dense_matrix(labels, seed):
    rng, pattern = np.random.default_rng(seed), np.equal.outer(labels, labels)
    dense, keep = cases.covariance(rng, 6) * pattern, rng.random(6) < 0.7
    blocks = BlockDiagonal.of(dense, Layout.of(labels))
    assert_close(blocks.array(), dense)
    assert_close(diagonal(blocks), np.diag(dense))
    assert_close(dot(blocks, blocks).array(), dense @ dense)
    assert_close(dot(blocks, dense[0]), dense @ dense[0])
    expected = np.linalg.pinv(dense * np.outer(keep, keep))
    assert_close(1 + restricted_inverse(blocks, keep).array(), 1 + expected)


def test_known_blocks_are_seen_and_match_a_dense_solve():
    model = vbs.Model(**PARTS)
    post = vbs.smooth(model, Y)
    mean, joint, log_likelihood = oracles.dense(Y, **PARTS)
    assert max(leaf.size for leaf in jax.tree.leaves(post)) < STEPS * SENSORS**2
    assert_close(post.mean, mean)
    assert_close(post.cov, oracles.marginals(joint))
    assert_close(post.log_likelihood, log_likelihood)
    assert_close(post.R.mean[7], PARTS["R"])
    assert_close(post.R.variances[7], np.diag(PARTS["R"]))
    filtered = oracles.statsmodels_smoother(Y, **PARTS).filtered_state.T
    assert_close(vbs.moments(model, Y, post).filtered.mean, filtered)
    assert_close(vbs.log_evidence(model, Y), log_likelihood)


def test_a_direction_that_no_sensor_sees_gains_no_weight_in_float32():
    eye, y = np.eye(2), np.full((STEPS, 100), 50, np.float32)
    model = vbs.Model(A=eye, C=np.ones((100, 2)), m0=[0, 0], P0=eye, Q=eye, R=np.eye(100) / 100)
    post = vbs.smooth(cases.in_float32(model), y + RNG.normal(0, 0.1, y.shape).astype(np.float32))
    unseen = np.array([1, -1]) / np.sqrt(2)
    np.testing.assert_allclose(
        post.cov @ unseen[:, None] * 2**0.5,
        (1 + np.arange(STEPS))[:, None, None] * [[1], [-1]],
        1e-2,
    )


def test_a_diffuse_state_that_no_sensor_has_seen_is_unknown():
    model = vbs.Model(**PARTS, diffuse=True)
    filtered = vbs.moments(model, Y, vbs.smooth(model, Y)).filtered
    assert np.isnan(filtered.mean[0]).tolist() == [False, False, True]
    assert np.isfinite(filtered.mean[1:]).all()


def test_a_posterior_is_a_pytree():
    post = vbs.smooth(vbs.Model(**PARTS), Y)
    assert jax.eval_shape(lambda: post).R.mean.shape == (STEPS, SENSORS, SENSORS)
    assert_close(jax.tree.map(lambda x: 2 * x, post).R.mean, 2 * post.R.mean)


def test_a_posterior_is_saved_with_its_dense_matrices(tmp_path):
    vbs.save(tmp_path / "file", post := vbs.smooth(vbs.Model(**PARTS), Y))
    assert_close(vbs.load(tmp_path / "file").R.mean, post.R.mean)


def test_no_array_of_the_program_grows_with_the_square_of_the_sensors_and_the_steps():
    R = vbs.StudentT(vbs.Drifting(np.eye(50), structure="diagonal"), per_sensor=True)
    model = vbs.Model(**PARTS | {"C": np.ones((50, 3)), "R": R})
    text = jax.jit(vbs.smooth).lower(model, np.zeros((37, 50))).as_text()
    assert "37x50x" in text
    assert "37x50x50" not in text


NOISES = {
    "blocks": vbs.Drifting(PARTS["R"], structure=PATTERN, within=5),
    "tails": vbs.StudentT(APART, per_sensor=True),
    "mixed": vbs.Blocks(
        vbs.Blocks(vbs.StudentT(vbs.Drifting(np.eye(2)))),
        vbs.Volatility(np.eye(4), 0.05, 0.01, structure="diagonal"),
        np.eye(2),
        vbs.Drifting(np.eye(2), structure="scale"),
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", NOISES)
def test_learned_noise_against_the_dense_filter(name, monkeypatch):
    C = PARTS["C"] * RNG.uniform(0.5, 1, (STEPS, SENSORS, 1)) if name == "blocks" else PARTS["C"]
    Q = vbs.Drifting(PARTS["Q"], structure="scale")
    model = vbs.Model(**PARTS | {"C": C, "Q": Q, "R": NOISES[name]})
    actual, expected = both_ways(monkeypatch, lambda: vbs.smooth(model, Y, iterations=3))
    assert type(actual.R) is not type(expected.R)
    for read in "mean", "cov", "log_likelihood":
        assert_close(getattr(actual, read), getattr(expected, read))
    for read in "mean", "effective", "weights", "dof":
        assert_close(getattr(actual.R, read), getattr(expected.R, read))
    assert_close(actual.Q.dof, expected.Q.dof)


@pytest.mark.slow
@pytest.mark.parametrize("third_column", [0, 0.7], ids=["zeros", "a multiple of the first"])
def test_the_gradient_where_a_direction_comes_into_sight(third_column, monkeypatch):
    def loss(step):
        column = third_column * PARTS["C"][:, :1] + step * np.cos(np.arange(SENSORS))[:, None]
        model = vbs.Model(**PARTS | {"C": PARTS["C"] + column * np.eye(1, 3, 2), "R": APART})
        post = vbs.smooth(model, Y, iterations=2)
        return post.log_likelihood + post.mean.sum() + post.R.variances.sum()

    assert_close(*both_ways(monkeypatch, lambda: jax.jit(jax.grad(loss))(0.0)), 1e-5)


@pytest.mark.slow
def test_the_evidence_against_the_integral_over_all_variances(monkeypatch):
    model = vbs.Model(**PARTS | {"R": vbs.Drifting(EYE, 1, structure="diagonal")})
    actual, expected = both_ways(monkeypatch, lambda: vbs.log_evidence(model, Y))
    assert abs(actual - expected) < 0.5


def filtered(live, state):
    return jax.lax.scan(live.step, state, Y)[1]


def test_the_live_filter_with_known_blocks_against_statsmodels():
    live = vbs.Filter(vbs.Model(**PARTS))
    estimates = filtered(live, live.init())
    assert_close(estimates.mean, oracles.statsmodels_smoother(Y, **PARTS).filtered_state.T)
    assert_close(estimates.R[3], PARTS["R"])


@pytest.mark.slow
def test_the_live_filter_learns_as_the_dense_one_and_goes_on_from_its_state(monkeypatch):
    model = vbs.Model(**PARTS | {"Q": vbs.Drifting(PARTS["Q"]), "R": APART})
    live, dense = both_ways(monkeypatch, lambda: vbs.Filter(model, lag=1))
    assert live.init().size < dense.init().size
    actual, expected = filtered(live, live.init()), filtered(dense, dense.init())
    assert np.abs((actual.mean - expected.mean) / expected.std).mean() < 0.15
    assert_close(filtered(live, dense.init()).mean, expected.mean)
