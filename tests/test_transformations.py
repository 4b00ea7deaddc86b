"""Batches, compilation, memory, and other devices."""

import subprocess
import sys

import cases
import jax
import numpy as np
import pytest
from cases import assert_close

import jaxvbs as vbs

PARTS, Y = cases.system()
MODEL = cases.learning(PARTS)
BATCH = np.stack([cases.system(seed=seed)[1] for seed in range(7)])


@pytest.mark.slow
def test_a_batch_against_its_series_whatever_the_chunks():
    expected = [jax.jit(vbs.smooth)(MODEL, y) for y in BATCH]
    assert_close(vbs.smooth(MODEL, BATCH[0]).mean, expected[0].mean, 1e-7)  # padded, so within tol
    for chunk_size in (2, None):
        post = vbs.smooth_batch(MODEL, BATCH, chunk_size=chunk_size)
        assert_close(post.mean, [one.mean for one in expected])
        assert_close(post.R.interval()[0], [one.R.interval()[0] for one in expected], 1e-8)
        assert post.iterations.tolist() == [one.iterations for one in expected]
    assert "7 converged" in repr(post)


def test_a_model_for_each_series_and_one_bad_series():
    parts = [cases.system(seed=seed)[0] for seed in range(3)]
    models, y = [vbs.Model(**p) for p in parts], BATCH[:3].copy()
    y[0, 0] = np.inf
    post = vbs.smooth_batch(models, y)
    assert post.status.tolist() == [vbs.Status.INVALID_INPUT, 0, 0]
    assert_close(post.mean[2], vbs.smooth(models[2], y[2]).mean)


def test_a_batch_is_differentiable():
    def loss(y):
        return vbs.smooth_batch(vbs.Model(**PARTS), y).mean.sum()

    # With known noise the mean is linear in y.
    assert_close(jax.jit(jax.grad(loss))(BATCH).sum(), loss(BATCH + 1) - loss(BATCH))


def test_the_program_grows_with_neither_steps_nor_discounts(room):
    traces = []

    @jax.jit
    def run(model, y):
        traces.append(y.shape)
        return vbs.smooth(model, y)

    other = cases.learning(PARTS, lambda cov: vbs.Drifting(cov, 0.5))
    # Both are long, as the newest JAX scans those in stretches.
    calls = [(MODEL, 20_001), (other, 20_001), (MODEL, 200_001)]
    sizes = {run.lower(model, np.zeros((T, 2))).as_text().count("\n") for model, T in calls}
    assert len(sizes) == 1
    assert len(traces) == 2


@pytest.mark.slow
def test_memory_does_not_grow_with_the_sweeps():
    def memory(sweeps):
        run = jax.jit(jax.vmap(lambda y: vbs.smooth(MODEL, y, iterations=sweeps)))
        return run.lower(np.zeros((64, 30, 2))).compile().memory_analysis().temp_size_in_bytes

    assert memory(1000) == memory(10)


def _gradient(model, y):
    return jax.grad(lambda model: vbs.smooth(model, y).mean.sum())(model).R.discount


@pytest.mark.parametrize(
    ("f", "y"),
    [
        (lambda model, y: vbs.smooth(model, y).mean, Y),
        (lambda model, y: vbs.smooth_batch(model, y).mean, BATCH),
        pytest.param(_gradient, Y, marks=pytest.mark.slow),
    ],
    ids=["smooth", "batch", "gradient"],
)
def test_it_lowers_for_accelerators(f, y):
    model, y = cases.in_float32((MODEL, y))
    leaves, structure = jax.tree.flatten(model)
    flat = jax.jit(lambda leaves, y: f(structure.unflatten(leaves), y))
    with jax.enable_x64(False):
        text = jax.export.export(flat, platforms=["cuda", "tpu"])(leaves, y).mlir_module()
    assert "callback" not in text
    assert "lapack" not in text
    products = [line for line in text.splitlines() if "stablehlo.dot_general" in line]
    assert products
    assert all("HIGHEST" in line for line in products)


def test_importing_changes_nothing_and_loads_no_tables_or_plots():
    program = """
import os, sys, jax
before = dict(jax.config.values), dict(os.environ)
import jaxvbs
jaxvbs.smooth, jaxvbs.tune, jaxvbs.run_study, jaxvbs.constant_velocity, jaxvbs.configure_cpu
assert all(jax.config.values[key] == value for key, value in before[0].items())
assert dict(os.environ) == before[1]
assert not {"matplotlib", "pandas"} & set(sys.modules)
jaxvbs.configure_cpu(devices=3)
assert jax.device_count() == 3
"""
    assert subprocess.run([sys.executable, "-c", program]).returncode == 0
