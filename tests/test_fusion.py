"""The fusion changes no result: its rules on random programs, and what it leaves alone."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import VELOCITY, assert_close
from compositions import Lagging
from jax import lax

import jaxvbs as vbs
from jaxvbs._core import TimeLoop, bind
from jaxvbs._core.model.patterns import Patterns
from jaxvbs._core.smoother.sweep import next_state
from jaxvbs._core.time_blocks import Partition
from jaxvbs._fusion import backend, expand
from jaxvbs._fusion.block_mark import MarkedLoop
from jaxvbs._fusion.block_program import BlockProgram
from jaxvbs._fusion.run import Program

STEPS = 6


@jax.jit
def symmetric(a):
    """A user's function, with the name of the library's mark."""
    return 2 * a


def whole(x):
    return (4 * x).astype(int)


def moved(x, axis, low):
    return lax.pad(x, 0.5, [(low, -low, 0) if i == axis else (0, 0, 0) for i in range(x.ndim)])


def with_rows(x, count):
    return jnp.concatenate([x] * count)[:count]


# Each takes two matrices, of any shapes, and an axis. Their sizes often pass through STEPS.
OPERATIONS = [
    lambda x, y, axis: x * y[:1, :1] - 0 * x,
    lambda x, y, axis: jnp.where(x > 0, x, 1 / (2 + x**2)),
    lambda x, y, axis: jnp.maximum(x, 0) + jnp.arange(len(x))[:, None],
    lambda x, y, axis: (whole(x) & 1) + (whole(x) | 2) + lax.div(whole(x), 2) * 1.0,
    lambda x, y, axis: moved(x, axis, 1),
    lambda x, y, axis: jnp.pad(x, [(1, 0), (0, 0)])[:-1],
    lambda x, y, axis: jnp.pad(x, [(0, 1), (1, 0)]),
    lambda x, y, axis: x[1:, :] if len(x) > 1 else x,
    lambda x, y, axis: with_rows(x, STEPS + 1)[1:],
    lambda x, y, axis: with_rows(x.T, STEPS),
    lambda x, y, axis: jnp.flip(x, axis),
    lambda x, y, axis: x.T,
    lambda x, y, axis: x.reshape(x.shape[::-1]),
    lambda x, y, axis: x + x.sum(axis, keepdims=True),
    lambda x, y, axis: x.max(axis, keepdims=True),
    lambda x, y, axis: jnp.hstack([x, with_rows(y, len(x))])[:, :8],
    lambda x, y, axis: jnp.stack(jnp.unstack(x, axis=axis)[::-1], axis),
    lambda x, y, axis: jnp.vstack(jnp.split(x, [1])[::-1]) if len(x) > 1 else x,
    lambda x, y, axis: x[:, :1] * y[:1],
    lambda x, y, axis: symmetric(x[:, :1] * x[:, :1].T + x[:, :1]),
]


def random_program(seed, loop):
    rng = np.random.default_rng(seed)
    draws = rng.integers([len(OPERATIONS) + 4, 100, 100, 2], size=(14, 4)).tolist()

    def recursion(x, reverse):
        def step(total, row):
            return total / 2 + row, total + row[::-1]

        return loop.discounted_sums(
            step, 0 * x[0, ::-1].sum() + jnp.zeros(x.shape[1]), x, reverse=reverse
        )[1]

    def program(fixed, state):
        values = [fixed, state]
        for kind, first, second, axis in draws:
            x, y = values[-1 - first % 3 % len(values)], values[second % len(values)]
            if kind < len(OPERATIONS):
                values.append(OPERATIONS[kind](x, y, axis))
            else:
                values.append(recursion(with_rows(x, STEPS), bool(axis)))
        return values[2:]

    return program, rng.normal(size=(STEPS + 1, 2)), rng.normal(size=(STEPS, 3))


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("parallel", [False, True], ids=["passes", "tables"])
def test_a_random_program_is_the_same_restated(seed, parallel):
    program, *inputs = random_program(seed, MarkedLoop(parallel))

    def restated(fixed, state):
        if parallel:
            return BlockProgram(program, fixed, state, Partition.of(STEPS, 1)).once()
        return Program(program, fixed, state, STEPS, []).once()

    plain, *_ = random_program(seed, TimeLoop())
    for pair in zip(jax.jit(restated)(*inputs), jax.jit(plain)(*inputs), strict=True):
        np.testing.assert_allclose(*pair, rtol=1e-12, atol=1e-12, strict=True)


def sweep_of(R):
    model = vbs.Model(**VELOCITY, P0=np.eye(2), Q=vbs.Drifting(np.eye(2)), R=R)
    problem = bind(model._with(_patterns=Patterns.of(model)), jnp.ones((40, 1)))
    return problem, problem.initial()


def unrestated_scans(problem, state):
    program = backend._program(next_state, problem, state)
    traced = (equation.traced for equation in program._demand.equations)
    return [x for x in traced if x.primitive.name == "scan" and x.params["length"] == 40]


def test_every_scan_of_a_sweep_is_restated():
    assert not unrestated_scans(*sweep_of(vbs.Drifting(1.0)))


def test_a_new_parameter_of_a_primitive_is_left_as_it_is(monkeypatch):
    problem, state = sweep_of(vbs.Drifting(1.0))
    expected = next_state(problem, state)
    monkeypatch.setitem(expand._PARAMETERS, "transpose", set())
    assert unrestated_scans(problem, state)
    assert_close(
        jax.jit(backend.FUSION.run_often, static_argnums=0)(next_state, problem, state).Q,
        expected.Q,
    )


def test_a_users_noise_model_and_a_later_jax_get_no_fusion(monkeypatch):
    with pytest.raises(expand.UnsuitedError):
        unrestated_scans(*sweep_of(vbs.StudentT(Lagging(jnp.eye(1)))))
    monkeypatch.setattr(backend, "IS_TESTED", False)
    with pytest.raises(expand.UnsuitedError):
        unrestated_scans(*sweep_of(1.0))
