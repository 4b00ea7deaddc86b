"""Blocks of time against the sequential form: in a CPU's arrays, and in an accelerator's tables."""

import contextlib
import functools
import re

import cases
import jax
import jax.numpy as jnp
import numpy as np
import oracles
import pytest
from cases import VELOCITY, assert_close
from hypothesis import given
from hypothesis import strategies as st

import jaxvbs as vbs
from jaxvbs._core.time_blocks import THREADS, Partition
from jaxvbs._core.tracing.deferred import deferred
from jaxvbs._core.tracing.device import on_cpu, tracing_for
from jaxvbs._fusion.block_mark import MarkedLoop
from jaxvbs._fusion.block_plan import BlockPlan, Scan
from jaxvbs._fusion.block_program import BlockProgram
from jaxvbs._runtime import devices
from jaxvbs._runtime.placement import for_any_device

STEPS = 61  # a prime, in nine blocks of seven
PARTS, COMPLETE = cases.system(steps=STEPS)
Y = cases.with_gaps(COMPLETE)
Y[20:40] = np.nan
MIXED = vbs.Model(
    **PARTS | {"Q": vbs.BetaBartlett(PARTS["Q"], 0.9), "R": vbs.Drifting(PARTS["R"], 0.9)}
)
FORMS = ["arrays", pytest.param("tables", marks=pytest.mark.slow)]


def form_of(name):
    """An accelerator's program runs on a CPU too."""
    return tracing_for(cpu=False) if name == "tables" else contextlib.nullcontext()


@functools.partial(jax.jit, static_argnames=["parallel", "iterations"])
def smooth(model, y, parallel, iterations=None):
    return vbs.smooth(model, y, parallel=parallel, iterations=iterations, tol=1e-11)


def assert_same(actual, expected, tol=1e-9):
    assert jax.tree.structure(actual) == jax.tree.structure(expected)
    for a, b in zip(jax.tree.leaves(actual), jax.tree.leaves(expected), strict=True):
        assert np.shape(a) == np.shape(b)
        if np.size(b):
            assert_close(np.nan_to_num(a), np.nan_to_num(b), tol)


def assert_forms_agree(form, model, y, iterations=None):
    expected = smooth(model, y, False, iterations)
    with form_of(form):
        actual = smooth(model, y, "blocks", iterations)
    assert np.isfinite(expected.mean).all()
    assert_same(actual, expected)


@pytest.fixture
def restated(monkeypatch):
    """For each scan in blocks that an accelerator's program holds, whether it was restated."""
    outcomes, operation = [], BlockPlan._operation

    def noting(plan, traced, operands):
        results = operation(plan, traced, operands)
        if traced.primitive.name == "scan_in_blocks":
            outcomes.append(isinstance(results[0].maker, Scan))
        return results

    monkeypatch.setattr(BlockPlan, "_operation", noting)
    return outcomes


@given(st.integers(1, 10**6), st.integers(1, 10**5))
def test_the_blocks_cover_the_steps_and_fill_a_gpu(steps, series):
    partition = Partition.of(steps, series)
    assert partition.is_real.sum() == steps
    assert partition.is_real[0].all()
    assert partition.length <= 36 or partition.count * series > THREADS / 3
    rows = np.arange(steps)
    assert steps > 1000 or (partition.rejoined(partition.cut(rows)) == rows).all()


@pytest.mark.slow
@pytest.mark.parametrize("form", ["arrays", "tables"])
def test_every_output_with_a_gap_of_several_blocks(form):
    assert_forms_agree(form, MIXED, Y, iterations=3)


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize(
    "change",
    [
        {},
        {"P0": 1e30 * np.eye(2)},
        {"P0": np.zeros((2, 2))},
        {"Q": np.zeros((2, 2))},
        {"Q": np.array([[0.25, 0.5], [0.5, 1]]), "A": VELOCITY["A"]},
        {"A": 1.3 * PARTS["A"]},
    ],
    ids=["plain", "vague prior", "exact prior", "no Q", "singular Q", "unstable"],
)
def test_known_noise(form, change):
    parts = PARTS | change
    expected = smooth(vbs.Model(**parts), Y, False)
    with form_of(form):
        post = smooth(vbs.Model(**parts), Y, "blocks")
    assert post.converged
    assert_same((post.mean, post.cov), (expected.mean, expected.cov))
    if not change:
        mean, joint, log_likelihood = oracles.dense(Y, **parts)
        assert_same((post.mean, post.cov), (mean, oracles.marginals(joint)))
        assert_close(post.log_likelihood, log_likelihood)


@pytest.mark.slow
@pytest.mark.parametrize("steps", [1, 4, 1031])
def test_any_length(steps):
    y = np.resize(COMPLETE[:, 0], steps)
    for form in ("arrays", "tables"):
        assert_forms_agree(form, cases.level(0.1, vbs.Drifting(1.0)), y, iterations=2)


def pendulum():
    def swing(x):
        return x + 0.1 * jnp.array([x[1], -jnp.sin(x[0])])

    parts = PARTS | {"A": swing, "Q": 0.01 * PARTS["Q"], "R": vbs.Drifting(PARTS["R"])}
    return vbs.Model(**parts)


OTHERS = {
    "diffuse": lambda: cases.learning(PARTS | {"diffuse": True}),
    "vague": lambda: cases.learning(PARTS | {"P0": 1e6 * np.eye(2)}),
    "tails and blocks": lambda: vbs.Model(
        **PARTS
        | {
            "Q": vbs.Blocks(0.0, vbs.PointEstimate(1.0)),
            "R": vbs.StudentT(vbs.Drifting(PARTS["R"], structure="diagonal")),
        }
    ),
    "nonlinear": pendulum,
    "continuous": lambda: vbs.continuous(
        F=-PARTS["Q"],
        **{name: PARTS[name] for name in ("C", "m0", "P0", "R")},
        Q=vbs.Drifting(PARTS["Q"], structure="scale"),
        times=np.arange(STEPS) ** 1.1,
        lasting=vbs.LastingError(0.5, 10.0),
    ),
}


@pytest.mark.exhaustive
@pytest.mark.parametrize(
    ("form", "name"),
    [("arrays", name) for name in OTHERS] + [("tables", name) for name in [*OTHERS][2:]],
)
def test_other_kinds_of_model(form, name):
    assert_forms_agree(form, OTHERS[name](), Y, iterations=3)


@pytest.mark.slow
def test_a_batch_in_tables_restates_every_scan(restated):
    """It runs to convergence, and the zeros and ones of its concrete model are used."""
    Q = vbs.Drifting([[1 / 3, 1 / 2], [1 / 2, 1]], 0.95)
    model = vbs.Model(**VELOCITY, P0=10 * np.eye(2), Q=Q, R=vbs.Drifting(1.0, 0.95))
    y = np.stack([Y[:, 0], COMPLETE[:, 1], Y[::-1, 1]])
    expected = vbs.smooth_batch(model, y, tol=1e-11)
    with form_of("tables"):
        post = vbs.smooth_batch(model, y, tol=1e-11)
    assert post.converged.all()
    assert_same(
        (post.mean, post.cov, post.Q, post.R), (expected.mean, expected.cov, expected.Q, expected.R)
    )
    # Only the preconditioner's window, which is over strides and not over steps, stays in arrays.
    assert restated.count(False) == 2 < restated.count(True) / 5


@pytest.mark.parametrize("series", [1, 3])
def test_a_program_in_tables_against_its_function(series, restated):
    """What mixes the steps must be left to run as it was written."""
    loop = MarkedLoop(True)

    def f(fixed, state):
        def step(total, x):
            return 0.9 * total + x, total

        last, sums = loop.discounted_sums(step, fixed, state["timed"], reverse=True)
        shifted = (
            jnp.pad(sums, [(1, 0), (0, 0)])[:-1] + sums[::-1] + (np.arange(STEPS) & 1)[:, None]
        )
        timed = jnp.tanh(shifted.T * sums.sum(axis=0)[:, None] / 100).T + state["once"]
        return {"timed": timed, "once": last.mean() / 10}

    def restate(fixed, timed):
        state = {"timed": timed, "once": fixed.sum()}
        return BlockProgram(f, fixed, state, Partition.of(STEPS, 1)).repeated(3)

    def plainly(fixed, timed):
        before = f(fixed, f(fixed, {"timed": timed, "once": fixed.sum()}))
        return jax.tree.map(lambda *pair: jnp.stack(pair), before, f(fixed, before))

    inputs = np.ones(2), np.stack([COMPLETE * size for size in range(1, 1 + series)])
    actual, expected = (jax.jit(jax.vmap(g, (None, 0)))(*inputs) for g in (restate, plainly))
    assert restated == [True]
    assert_same(actual, expected)


def test_a_loop_that_is_told_every_carry():
    rows = jnp.arange(1.0, 6)

    def step(total, x):
        return total + x, total

    told = vbs.TimeLoop(True).scan(step, 0.0, rows, lambda: jnp.cumsum(rows) - rows)
    assert_same(told, vbs.TimeLoop().scan(step, 0.0, rows))


@pytest.mark.exhaustive
@pytest.mark.parametrize(
    ("form", "name", "iterations"),
    [("arrays", "singular", 2), ("arrays", "diffuse", 2), ("tables", "level", None)],
)
def test_gradients(form, name, iterations):
    R = vbs.Drifting(PARTS["R"], 0.9)
    model, y = {
        "singular": (vbs.Model(**PARTS | {"Q": np.ones((2, 2)), "P0": 1e4 * np.eye(2), "R": R}), Y),
        "diffuse": (vbs.Model(**PARTS | {"R": R}, diffuse=True), Y),
        "level": (cases.level(vbs.Drifting(1.0, 0.9), vbs.StudentT(vbs.Drifting(1.0), 5)), Y[:, 0]),
    }[name]

    def slopes(parallel):
        def loss(model):
            post = vbs.smooth(model, y, tol=1e-12, iterations=iterations, parallel=parallel)
            return post.mean.sum() + post.cov.sum() + post.log_likelihood

        return jax.flatten_util.ravel_pytree(jax.jit(jax.value_and_grad(loss))(model))[0]

    expected = slopes(False)
    with form_of(form):
        assert_close(slopes("blocks")[1:], expected[1:], 1e-7)


@pytest.mark.slow
def test_the_gradient_of_a_batch_in_tables():
    def loss(model):
        return (vbs.smooth_batch(model, Y.T, iterations=2).mean ** 2).sum()

    model = cases.level(0.1, vbs.Drifting(1.0))
    expected = jax.jit(jax.grad(loss))(model)
    with form_of("tables"):
        assert_same(jax.jit(jax.grad(loss))(model), expected, 1e-7)


def test_simulate():
    model = vbs.Model(**PARTS | {"R": vbs.StudentT(PARTS["R"], dof=4), "b": np.ones(2)})
    runs = (vbs.simulate(model, STEPS, jax.random.key(0), parallel=x) for x in ("blocks", False))
    assert_same(*runs)


@pytest.mark.parametrize(
    ("platform", "parallel", "in_blocks"),
    [("cpu", None, False), ("cpu", "blocks", True), ("cuda", None, True), ("cuda", False, False)],
)
def test_the_device_that_a_program_is_compiled_for_chooses(platform, parallel, in_blocks):
    model = cases.level(0.1, 1.0)
    f = jax.jit(jax.vmap(lambda y: vbs.smooth(model, y, parallel=parallel).mean))
    text = jax.export.export(f, platforms=[platform])(np.zeros((3, STEPS))).mlir_module()
    in_turn = re.search(rf"stablehlo.while.*tensor<{STEPS}x", text)  # with a row for each turn
    assert (in_turn is None) == in_blocks
    assert "callback" not in text


@pytest.mark.parametrize("platform", ["cpu", "cuda"])
def test_a_derivative_traces_the_blocks_only_for_an_accelerator(platform, monkeypatch):
    partitions, partition_of = [], Partition.of
    monkeypatch.setattr(Partition, "of", lambda *x: partitions.append(x) or partition_of(*x))
    gradient = jax.grad(lambda R: vbs.smooth(cases.level(0.1, R), Y[:23, 0]).log_likelihood)
    jax.export.export(jax.jit(gradient), platforms=[platform])(1.0)
    assert bool(partitions) == (platform == "cuda")


def test_the_form_for_another_device_is_only_traced_for_it():
    traces = []

    def f(x):
        traces.append(on_cpu())
        return {"value": jnp.sin(x) * x, "count": jnp.int32(1)}

    def loss(x):
        return for_any_device(f, x)["value"]

    g = jax.jit(jax.vmap(jax.grad(jax.grad(loss))))
    x = np.linspace(0, 1, 3)
    assert_close(g(x), 2 * np.cos(x) - x * np.sin(x))
    assert traces == [True]
    jax.export.export(g, platforms=["cuda"])(x)
    assert False in traces


def test_a_deferred_call_has_the_derivatives_of_its_function():
    def f(x, n, y):
        return [jnp.sin(x * y) * n, n + 1, x.sum() ** 3]

    def later(*arguments):
        return deferred(f, arguments, jax.eval_shape(f, *arguments), cpu=True)

    def derivatives(g):
        def loss(x, y):
            first, _, last = g(x, jnp.int32(2), y)
            return first.sum() * last

        def over_rows(x, y):
            return jax.vmap(loss, (0, None))(x, y).sum()

        orders = (
            jax.grad(over_rows, (0, 1)),
            jax.hessian(over_rows, 1),
            jax.jacrev(jax.grad(over_rows)),
        )
        return [jax.jit(order)(COMPLETE[:3], PARTS["m0"]) for order in orders]

    assert_same(derivatives(later), derivatives(f))


@pytest.mark.parametrize("gigabytes", [8, 40])
def test_a_chunk_fits_the_memory_of_each_accelerator(gigabytes):
    class Accelerator:
        def memory_stats(self):
            return {"bytes_limit": gigabytes * 10**9}

    with tracing_for(cpu=False):
        entries = devices.entries_of(4001, 4, 2)
        size = devices.chunk_size_for(10**5, entries, [Accelerator(), Accelerator()], None)
    assert size % 2 == 0
    assert 0.5 < size / 2 * entries * devices.BYTES_AN_ENTRY / (gigabytes * 10**9) <= 0.7


def test_an_unknown_form_is_refused():
    with pytest.raises(ValueError, match='parallel must be "blocks"'):
        vbs.smooth(MIXED, Y, parallel="block")


@pytest.mark.slow
@pytest.mark.parametrize("name", ["shared", "auto"])
def test_shared_noise_and_the_learned_update_on_an_accelerator(name):
    def run():
        if name == "auto":
            return vbs.smooth(vbs.auto(COMPLETE[:, 0]), COMPLETE[:, 0])
        return vbs.smooth_batch(cases.level(0.1, vbs.Drifting(1.0)), Y.T, share="R", iterations=2)

    expected = run()
    with form_of("tables"):
        post = run()
    assert_same((post.mean, post.cov, post.R.mean), (expected.mean, expected.cov, expected.R.mean))
