import cases
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import VELOCITY, assert_close, level
from jax.flatten_util import ravel_pytree
from oracles import central_difference

import jaxvbs as vbs
from jaxvbs._core.algebra import CROSSOVER


def summary(post):
    """One number that depends on every floating-point output."""
    leaves = [leaf for leaf in jax.tree.leaves(post) if eqx.is_inexact_array(leaf)]
    return sum(jnp.mean(leaf * np.cos(np.arange(leaf.size)).reshape(leaf.shape)) for leaf in leaves)


def directions(inputs):
    """For each leaf, a direction that moves it alone, and keeps a covariance valid."""
    named, structure = jax.tree.flatten_with_path(inputs)
    rng = np.random.default_rng(1)
    for moved, (path, leaf) in enumerate(named):
        step = rng.normal(size=np.shape(leaf))
        if jax.tree_util.keystr(path).endswith(("P0", "cov", "nominal", "initial")):
            step = step @ np.asarray(leaf) + np.asarray(leaf) @ step.T
        yield structure.unflatten(
            step if i == moved else np.zeros(np.shape(other)) for i, (_, other) in enumerate(named)
        )


def check_gradient(model, ys, iterations, forward=False, jointly=False):
    def loss(inputs):
        return summary(vbs.smooth(*inputs, iterations=iterations, tol=1e-12, max_iterations=10_000))

    # One program gives the values for the differences too, which saves a compilation.
    both = jax.jit(jax.value_and_grad(loss))
    for y in ys:
        inputs = jax.tree.map(np.asarray, (model, y))
        _, gradient = both(inputs)
        flat = np.asarray(ravel_pytree(gradient)[0])
        assert np.isfinite(flat).all()
        steps = list(directions(inputs))
        if jointly:  # a large model takes too long to solve for each leaf
            steps = [jax.tree.map(lambda *parts: sum(parts) / len(parts), *steps)]
        for direction in steps:

            def moved(h, inputs=inputs, direction=direction):
                return both(jax.tree.map(lambda a, b: np.asarray(a + h * b), inputs, direction))[
                    0
                ].item()

            slope = flat @ np.concatenate(jax.tree.leaves(direction), axis=None)
            assert slope == pytest.approx(central_difference(moved, 3e-4), rel=1e-5, abs=1e-7)
    if forward:
        tangent = jax.jit(lambda x, v: jax.jvp(loss, (x,), (v,))[1])(inputs, gradient)
        assert_close(tangent, flat @ flat, 1e-8)


# Two noise models to a case, as each case is a long compilation.
NOISES = {
    "BetaBartlett, PointEstimate": (lambda Q: vbs.BetaBartlett(Q, 0.9), vbs.PointEstimate, 4),
    "scale, StudentT": (
        lambda Q: vbs.Drifting(Q, 0.9, structure="scale"),
        lambda R: vbs.StudentT(vbs.Drifting(R, 0.8)),
        None,
    ),
    "StudentT, PointEstimate": (
        lambda Q: vbs.StudentT(Q, dof=5.0),
        lambda R: vbs.PointEstimate(R / 4, structure="diagonal"),
        None,
    ),
}


@pytest.mark.parametrize(
    ("name", "nx", "ny"),
    [
        *(
            pytest.param(name, 2, 2, marks=[pytest.mark.slow] * ("StudentT" in name))
            for name in NOISES
        ),
        *(
            pytest.param(name, CROSSOVER + 2, CROSSOVER + 1, marks=pytest.mark.slow)
            for name in ("BetaBartlett, PointEstimate", "scale, StudentT")
        ),
    ],
)
def test_every_input_against_central_differences(name, nx, ny):
    Q, R, iterations = NOISES[name]
    # The implicit derivative is the same for any size, and only the algebra differs.
    steps, iterations = (30, iterations) if nx < CROSSOVER else (8, 3)
    parts, y = cases.system(nx, ny, steps=steps)
    parts |= {"Q": Q(parts["Q"]), "R": R(parts["R"])}
    model = vbs.Model(**parts, b=np.full(nx, 0.1), d=np.full(ny, -0.1), G=np.eye(nx) + 0.1)
    options = {"forward": nx == 2 and "Beta" in name, "jointly": nx > CROSSOVER}
    check_gradient(model, [y, cases.with_gaps(y)], iterations, **options)


def test_known_singular_noise():
    model = vbs.Model(**VELOCITY, P0=np.diag([1.0, 0]), Q=[[0.25, 0.5], [0.5, 1]], R=1.0)
    y = np.array([1.0, 2, 4])

    @jax.jit
    @jax.value_and_grad
    def both(size):
        scaled = eqx.tree_at(lambda m: (m.P0, m.Q.cov), model, replace_fn=lambda cov: size * cov)
        return summary(vbs.smooth(scaled, size * y))

    assert_close(both(1.0)[1], central_difference(lambda h: both(1 + h)[0]), 1e-7)


def of_discount(discount, max_iterations):
    y = np.array([1, np.nan, 2, 3])
    model = level(1.0, vbs.Drifting(1.0, discount))
    post = vbs.smooth(model, y, tol=1e-12, max_iterations=max_iterations)
    return post.mean.sum() + post.R.mean.sum()


@pytest.mark.slow
def test_a_second_derivative_with_a_gap_and_none_without_convergence():
    @jax.jit
    def derivatives(discount, max_iterations):
        both = jax.value_and_grad(lambda discount: of_discount(discount, max_iterations))
        return jnp.array(jax.jvp(both, (discount,), (1.0,))).ravel()

    _, slope, forward, curvature = derivatives(0.8, 1000)
    expected = central_difference(lambda h: derivatives(0.8 + h, 1000)[:2], 1e-3)
    assert_close([slope, forward, curvature], expected[np.array([0, 0, 1])], 1e-5)
    value, *rest = derivatives(0.8, 3)
    assert np.isfinite(value)
    assert np.isnan(rest).all()
