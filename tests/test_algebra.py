"""Each way of multiplying and inverting, at the sizes where it takes over."""

import re

import cases
import jax
import numpy as np
import pytest
from cases import assert_close
from oracles import central_difference

import jaxvbs as vbs
from jaxvbs._core.algebra import CROSSOVER, UNROLLED, dot, general_inverse, inverse
from jaxvbs._core.algebra.sizes import ELIMINATED


@pytest.mark.parametrize("n", [1, 4, 5, UNROLLED + 1, 19, CROSSOVER, CROSSOVER + 1])
def test_products_and_inverses_and_their_gradients_against_numpy(n):
    rng = np.random.default_rng(n)
    S, change = cases.covariance(rng, n, 2)
    B, weights = rng.normal(size=(n, n - n // 4)), rng.normal(size=(n - n // 4,) * 2)

    def theirs(h):
        return (1 + h) ** 2 * B.T @ np.linalg.solve(S + h * change, B)

    def ours(h):
        product = dot((1 + h) * B.T, inverse(S + h * change), (1 + h) * B)
        return (weights * product).sum(), product

    slope, product = jax.jit(jax.grad(ours, has_aux=True))(0.0)
    assert_close(product, theirs(0.0), 1e-12)
    assert_close(slope, central_difference(lambda h: (weights * theirs(h)).sum()), 1e-7)


@pytest.mark.parametrize("n", [4, 9, CROSSOVER + 1])
def test_an_inverse_does_not_depend_on_units(n):
    S, units = cases.covariance(np.random.default_rng(n), n), np.logspace(-8, 8, n)
    scale = np.outer(units, units)
    assert_close(jax.jit(inverse)(S * scale) * scale, np.linalg.inv(S), 1e-12)


@pytest.mark.parametrize("n", [1, 3, UNROLLED, UNROLLED + 1, ELIMINATED, ELIMINATED + 1])
def test_a_general_inverse_finds_its_pivots(n):
    a = np.random.default_rng(n).normal(size=(n, n)) * (1 - (n > 1) * np.eye(n))
    assert_close(jax.jit(general_inverse)(a), np.linalg.inv(a), 1e-10)


def test_lapack_is_never_handed_a_batch():
    """Two such calls at once hang a process on two cores."""
    parts, y = cases.system(UNROLLED + 2, UNROLLED + 1)
    text = jax.jit(vbs.smooth).lower(cases.learning(parts), y).as_text()
    batch_axes = re.findall(r'custom_call @lapack.*num_batch_dims = "(\d)"', text)
    assert set(batch_axes) == {"0"}
