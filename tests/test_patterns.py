"""A model's zeros and ones make it faster, and change nothing else."""

import equinox as eqx
import hypothesis
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import assert_close, with_gaps
from hypothesis import strategies as st

import jaxvbs as vbs
from jaxvbs._core import bind
from jaxvbs._core.algebra.pattern import Pattern
from jaxvbs._core.algebra.sparse import Lines, Sparse
from jaxvbs._core.smoother.sweep import next_state
from jaxvbs._fusion import backend
from jaxvbs._fusion.backend import FUSION
from jaxvbs._fusion.expand import UnsuitedError
from jaxvbs._runtime import structure
from jaxvbs._studies import paper

STEPS = 40
RNG = np.random.default_rng(0)
Y = with_gaps(np.cumsum(RNG.normal(size=(STEPS, 2)), axis=0))
TIMES = np.cumsum(RNG.uniform(0.5, 2, STEPS))
D = vbs.Drifting


def tracking(noise=D, **changes):
    parts = {name: getattr(paper.tracking_model(paper.Q0, paper.R0), name) for name in "AC"}
    parts |= {"m0": np.zeros(4), "P0": np.eye(4), "Q": noise(paper.Q0), "R": noise(paper.R0)}
    return vbs.Model(**parts | changes)


MODELS = {
    "full": tracking,
    "apart": lambda: tracking(lambda cov: D(np.diag(np.diag(cov)), structure="diagonal")),
    "the paper's": lambda: tracking(lambda cov: vbs.BetaBartlett(cov, 0.9)),
    "a gain and a slow error": lambda: tracking(
        G=np.eye(4)[:, 1::2], Q=D(np.eye(2)), lasting=vbs.LastingError(1.0, 5.0)
    ),
    "diffuse": lambda: tracking(diffuse=[0, 1]),
    "uneven": lambda: vbs.constant_velocity(Y, times=TIMES, Q=D(np.eye(4)), R=D(np.eye(2))),
    "continuous": lambda: vbs.continuous(
        F=np.array([[0, 1.0], [0, -0.5]]),
        C=np.eye(2),
        m0=np.zeros(2),
        P0=np.eye(2),
        Q=D(np.eye(2), structure="diagonal"),
        R=D(np.eye(2)),
        times=TIMES,
    ),
    "seasonal": lambda: vbs.structural(Y[:, 0], trend=2, seasons=[12]),
}


@pytest.fixture(autouse=True)
def always(monkeypatch):
    monkeypatch.setattr(structure, "LEAST_WORK", 0)
    monkeypatch.setattr(structure, "BY_ENTRIES", True)
    program = backend._program

    def never_falling_back(*inputs):
        try:
            return program(*inputs)
        except UnsuitedError:
            pytest.fail("The fusion fell back on the plain sweep.")

    monkeypatch.setattr(backend, "_program", never_falling_back)


def swept(model, y=Y, quickly=True):
    problem = bind(structure.with_patterns(model, STEPS) if quickly else model, jnp.asarray(y))
    assert (problem.patterns is not None) == quickly
    return jax.flatten_util.ravel_pytree(FUSION.run_often(next_state, problem, problem.initial()))[
        0
    ]


@pytest.mark.parametrize("name", MODELS)
def test_a_sweep_is_the_same_with_the_patterns(name):
    model = MODELS[name]()
    y = Y[:, : model.C.shape[-2]]
    quick, plain = (jax.jit(lambda y, on=on: swept(model, y, on))(y) for on in (True, False))
    np.testing.assert_allclose(quick, plain, rtol=1e-8, atol=1e-10, equal_nan=False)


@pytest.mark.parametrize("name", ["full", "the paper's", "apart", "EM"])
def test_repeated_sweeps_are_the_same_with_the_patterns(name):
    model = tracking(vbs.PointEstimate) if name == "EM" else MODELS[name]()

    def last_two(model):
        problem = bind(model, jnp.asarray(Y))
        return jax.flatten_util.ravel_pytree(
            FUSION.last_two(next_state, 3, problem, problem.initial())
        )[0]

    quick = jax.jit(lambda: last_two(structure.with_patterns(model, STEPS)))()
    assert_close(quick, jax.jit(last_two)(model))


def test_the_tracking_model_takes_fewer_passes():
    model = tracking()
    quick, plain = (
        str(jax.make_jaxpr(lambda on=on: swept(model, Y, on))()).count(f"length={STEPS}")
        for on in (True, False)
    )
    assert quick < plain


@pytest.mark.parametrize("name", ["full", "seasonal"])
def test_an_edited_model_never_runs_on_a_stale_pattern(name):
    model = MODELS[name]()
    y, f = Y[:, : model.C.shape[-2]], jax.jit(swept, static_argnums=2)
    edited = eqx.tree_at(lambda m: m.A, model, jnp.asarray(model.A).at[-1, 0].set(0.05))
    before, after = f(model, y, True), f(edited, y, True)
    assert_close(before, f(model, y, False))
    assert_close(after, f(edited, y, False))
    assert np.abs(after - before).max() > 1e-4


def test_an_edit_outside_jit_is_seen_while_tracing():
    model = tracking()
    edited = eqx.tree_at(lambda m: m.A, model, jnp.asarray(model.A).at[-1, 0].set(0.05))
    assert np.isnan(structure.with_patterns(edited, STEPS)._patterns.A.values[-1, 0])


def test_the_gradient_in_an_entry_that_is_zero_matches_finite_differences():
    model = vbs.Model(
        A=np.array([[1.0, 1], [0, 1]]),
        C=np.eye(2),
        m0=np.zeros(2),
        P0=np.eye(2),
        Q=D(np.eye(2)),
        R=np.eye(2),
    )

    @jax.jit
    def loss(step):
        moved = eqx.tree_at(lambda m: m.A, model, jnp.asarray(model.A).at[1, 0].add(step))
        return (vbs.smooth(moved, Y, iterations=2).mean ** 2).sum()

    slope = jax.grad(loss)(0.0)
    assert abs(slope) > 1
    assert_close(slope, (loss(1e-6) - loss(-1e-6)) / 2e-6, 1e-5)


def test_models_of_different_patterns_stack():
    models = [tracking(), tracking(A=np.full((4, 4), 0.2))]
    stacked = jax.tree.map(lambda *leaves: jnp.stack(leaves), *models)
    plain = jax.jit(lambda model: swept(model, Y, False))
    assert_close(jax.jit(jax.vmap(swept))(stacked), np.stack([*map(plain, models)]))


def test_it_lowers_for_accelerators():
    f = jax.jit(lambda y: vbs.smooth(tracking(), y, iterations=2).mean)
    assert "callback" not in jax.export.export(f, platforms=["cuda", "tpu"])(Y).mlir_module()


@hypothesis.given(st.integers(0, 2**32), st.booleans())
def test_a_sparse_product_is_the_dense_one(seed, transposed):
    rng, n = np.random.default_rng(seed), 18
    where = sum(np.eye(n, k=k) for k in rng.integers(-3, 4, 2))
    where[rng.integers(n)] = where[:, rng.integers(n)] = 1
    A, X = (where != 0) * rng.normal(size=(n, n)), rng.normal(size=(n, 3))
    sparse = Sparse(jnp.asarray(A), Lines.of(Pattern.of(A)))
    assert_close((sparse.T if transposed else sparse).times(X), (A.T if transposed else A) @ X)


def test_a_batch_with_known_noise_holds_its_covariances_once():
    model = tracking(lambda cov: cov)
    post = vbs.smooth_batch(model, np.stack([Y, 2 * Y, -Y]), progress=False)
    assert post.cov.strides[0] == 0
    assert_close(post.cov[2], vbs.smooth(model, -Y).cov)
    assert_close(post.cov.at[0].set(0)[1], post.cov[0])
    assert_close(jax.jit(lambda post: post.cov + 1)(post), post.cov + 1)
    assert_close(jax.jit(lambda k: post.cov[1, k])(3), post.cov[0, 3])
    doubled = post.cov
    doubled *= 2
    assert_close(doubled / 2, post.cov)
    assert_close(post.std[1], vbs.smooth(model, 2 * Y).std)
