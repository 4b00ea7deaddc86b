"""The user's devices, meshes and shardings."""

import cases
import jax
import numpy as np
import pytest
from cases import assert_close
from jax.sharding import AxisType, NamedSharding
from jax.sharding import PartitionSpec as P

import jaxvbs as vbs
from jaxvbs._core.tracing import loops
from jaxvbs._runtime.devices import concatenated, in_chunks

MODEL = cases.level(0.1, vbs.StudentT(vbs.Drifting(1.0)))
BATCH = np.random.default_rng(0).normal(size=(4, 30))


@pytest.fixture(scope="module")
def expected():
    return np.stack([jax.jit(vbs.smooth)(MODEL, y).mean for y in BATCH])  # unpadded, as a batch is


@pytest.fixture(params=[AxisType.Auto, AxisType.Explicit], ids=["auto", "explicit"])
def mesh(request):
    return jax.make_mesh((2,), ("runs",), axis_types=(request.param,))


def batched(y):
    return vbs.smooth_batch(MODEL, y).mean


@pytest.mark.parametrize("run", [batched, jax.jit(batched)], ids=["eager", "jit"])
@pytest.mark.slow
def test_a_batch_stays_on_the_device_that_it_was_put_on(run, expected):
    mean = run(jax.device_put(BATCH, jax.devices()[1]))
    assert mean.devices() == {jax.devices()[1]}
    assert_close(mean, expected)


@pytest.mark.parametrize("run", [batched, jax.jit(batched)], ids=["eager", "jit"])
def test_a_batch_under_a_mesh(run, mesh, expected):
    with jax.set_mesh(mesh):
        mean = run(jax.device_put(BATCH, P("runs")))
        odd = run(BATCH[:3])
    assert len(mean.devices()) == 2
    assert_close(mean, expected)
    assert_close(odd, expected[:3])


@pytest.mark.slow
def test_vmap_over_sharded_series(mesh, expected):
    y = jax.device_put(BATCH, NamedSharding(mesh, P("runs")))
    mean = jax.vmap(lambda y: vbs.smooth(MODEL, y).mean)(y)
    assert not mean.sharding.is_fully_replicated
    assert_close(mean, expected)


@pytest.mark.slow
def test_inside_the_users_shard_map(expected):
    mesh = jax.make_mesh((2,), ("runs",), axis_types=(AxisType.Auto,))

    def own(y):
        ready = jax.eval_shape(lambda y: vbs.smooth(vbs.auto(y), y).mean, y[0])
        assert ready.shape == (30, 2)
        slope = jax.grad(lambda y: vbs.smooth(MODEL, y).mean.sum())(y[0])
        return jax.vmap(lambda y: vbs.smooth(MODEL, y).mean)(y), slope[None]

    run = jax.jit(jax.shard_map(own, mesh=mesh, in_specs=P("runs"), out_specs=P("runs")))
    mean, slope = run(BATCH)
    assert_close(mean, expected)
    moved = [vbs.smooth(MODEL, BATCH[2] + h, tol=1e-11).mean.sum() for h in (-1e-4, 1e-4)]
    assert_close(slope[1].sum(), (moved[1] - moved[0]) / 2e-4, 1e-4)


def test_a_batch_traces_its_loops_once():
    traces = []

    def step(_, x):
        traces.append(x)
        return x + 1

    def nested(x):
        return loops.fori_loop(2, lambda _, x: loops.fori_loop(3, step, x), x)

    assert concatenated(in_chunks(nested, None, np.arange(3), 1), 3).tolist() == [6, 7, 8]
    assert len(traces) == 1


@pytest.mark.parametrize("count", [1, 3])
def test_no_series_is_computed_twice(count):
    seen = []

    def note(number):
        jax.debug.callback(lambda number: seen.append(int(number)), number)
        return number

    assert concatenated(in_chunks(note, None, np.arange(count), 1), count).tolist() == [
        *range(count)
    ]
    jax.effects_barrier()
    assert sorted(seen) == [*range(count)]
