"""A scan in stretches, against `lax.scan`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxvbs._core.tracing import long_loops


@pytest.mark.parametrize("steps", [1024, 1031])
@pytest.mark.parametrize("reverse", [False, True])
def test_stretches_give_the_plain_scan_and_its_gradient(monkeypatch, steps, reverse):
    monkeypatch.setattr(long_loops, "SPLITS_LOOPS", True)
    xs = np.random.default_rng(0).normal(size=(steps, 16))

    def step(carry, x):
        return 0.9 * jnp.tanh(carry) + x, carry * x

    def total(scan, xs):
        last, outputs = scan(step, jnp.ones(16), xs, reverse=reverse)
        return last.sum() + (outputs**2).sum(), (last, outputs)

    assert long_loops.SHORTEST <= long_loops._longest_stretch(step, xs[0], xs) < steps
    both = (jax.grad(total, 1, has_aux=True)(s, xs) for s in (long_loops.long_scan, jax.lax.scan))
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, 1e-12, 1e-12), *both)
