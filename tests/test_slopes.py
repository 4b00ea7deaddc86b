"""The derivatives that are written by hand, against automatic ones."""

import cases
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import assert_close

import jaxvbs as vbs
from jaxvbs._core import TimeLoop, bind
from jaxvbs._core.algebra import UNROLLED
from jaxvbs._core.kalman.filter import kalman_filter
from jaxvbs._core.kalman.sensitivity import innovation_slopes
from jaxvbs._core.noise import coordinates

PARTS, Y = cases.system(steps=8)
MODELS = {
    "plain": lambda: vbs.Model(**PARTS),
    "continuous": lambda: vbs.continuous(
        F=PARTS["A"], **{k: v for k, v in PARTS.items() if k != "A"}, times=np.arange(8) ** 1.2
    ),
}


@pytest.mark.parametrize(
    ("name", "parallel"),
    [("plain", False), ("continuous", False), pytest.param("plain", True, marks=pytest.mark.slow)],
)
def test_the_slopes_of_the_innovations(name, parallel):
    model, of_Q, of_R = MODELS[name](), np.array([[1, 0.5], [0.5, 0]]), np.full((2, 2), 0.3)

    @jax.jit
    def both(y):
        problem = bind(model, y)
        system = problem.given(problem.initial())

        def innovations(h):
            Q, R = system.steps.Q, system.steps.R
            return kalman_filter(system.with_noise(Q * (1 + h * of_Q), R * (1 + h * of_R)))

        found, expected = jax.jvp(innovations, (0.0,), (1.0,))
        system = system._replace(loop=TimeLoop(parallel))
        return innovation_slopes(system, found, of_Q, of_R), expected

    slopes, expected = both(cases.with_gaps(Y))
    assert_close(slopes.v, expected.v)
    assert_close(slopes.F, expected.F)


@pytest.mark.parametrize("d", [2, 4, UNROLLED + 1])
def test_the_slopes_of_a_covariance_in_its_coordinates(d):
    cov, reference = cases.covariance(np.random.default_rng(d), d, 2)

    @jax.jit
    def both(cov, reference):
        encoded = coordinates.encode(cov, reference)
        v, w = coordinates.slopes(encoded, reference)
        return jnp.einsum("pi,pj->ijp", v, w), jax.jacfwd(coordinates.decode)(encoded, reference)

    half, expected = both(cov, reference)
    assert_close(half + half.swapaxes(0, 1), expected)
