"""Features that meet. `make compositions` has every pair; these are the ones that have failed."""

import itertools
import pickle

import cases
import compositions
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import oracles
import pytest
from cases import assert_close
from compositions import AXES, Case

import jaxvbs as vbs
from jaxvbs._core.noise import coordinates
from jaxvbs._core.tracing.device import tracing_for

PARTS, COMPLETE = cases.system()
Y = cases.with_gaps(COMPLETE)


def test_the_cases_cover_every_pair_of_values():
    covering = compositions.covering()
    for first, second in itertools.combinations(AXES, 2):
        met = {(getattr(case, first), getattr(case, second)) for case in covering}
        assert len(met) == len(AXES[first]) * len(AXES[second])


@pytest.mark.parametrize(
    "case",
    [
        Case("known", "known", "dense", "small", "varying", True, None, "in turn", "grad of vmap"),
        Case("known", "own", "sparse", "small", "none", False, 2, "fused", "smooth_batch"),
        pytest.param(
            Case("full", "known", "dense", "small", "none", True, 2, "in turn", "grad of vmap"),
            marks=pytest.mark.slow,
        ),
        pytest.param(
            Case("full", "full", "sparse", "steps as sensors", "none", False, 2, "fused", "vmap"),
            marks=pytest.mark.slow,
        ),
    ],
    ids=str,
)
def test_a_route_gives_the_result_of_the_plain_call(case):
    compositions.check_its_results(case)


def test_a_large_covariance_is_encoded_for_few_steps_on_an_accelerator():
    covs = cases.covariance(np.random.default_rng(0), 13, 2)
    with tracing_for(cpu=False):
        assert_close(coordinates.decode(coordinates.encode(covs, covs[0]), covs[0]), covs)


def test_an_error_of_jax_is_no_clear_refusal():
    with pytest.raises(TypeError), compositions.unless_refused():
        jnp.ones(2) @ jnp.ones(3)
    with compositions.unless_refused():
        vbs.Drifting(1.0, discount=2)


def test_a_batch_of_a_diffuse_level_with_known_noise():
    model, y = vbs.Model(A=1, C=1, Q=0.1, R=1, diffuse=True), COMPLETE.T
    batch = vbs.smooth_batch(model, y)
    for index, series in enumerate(y):
        alone = vbs.smooth(model, series)
        assert_close(batch.mean[index], alone.mean)
        assert_close(batch.cov[index], alone.cov)
        assert_close(batch.log_likelihood[index], alone.log_likelihood)


def test_a_fixed_count_smooths_with_the_effective_noise_of_the_count_before():
    model = cases.learning(PARTS)
    before, post = (vbs.smooth(model, Y, iterations=count) for count in (2, 3))
    noises = {"Q": before.Q.effective, "R": before.R.effective}
    assert_close(post.mean, oracles.dense(Y, **PARTS | noises)[0])


SLOPE = 0.9


def scaled(x):
    return SLOPE * x


class Scaled(eqx.Module):
    factor: jax.Array

    def __call__(self, x):
        return self.factor * SLOPE * x


@pytest.mark.parametrize("f", [scaled, Scaled(jnp.ones(()))], ids=["function", "module"])
@pytest.mark.slow
def test_a_model_runs_what_its_function_did_when_it_was_built(f, monkeypatch):
    def build(slope):
        monkeypatch.setitem(globals(), "SLOPE", slope)
        return cases.ar1(f, 1.0, 1.0)

    models, key = {slope: build(slope) for slope in (0.9, 0.1)}, jax.random.key(0)
    for slope, model in models.items():
        linear = cases.ar1(slope, 1.0, 1.0)
        assert_close(
            vbs.smooth(model, Y[:, 0], iterations=1).mean, vbs.smooth(linear, Y[:, 0]).mean
        )
        assert_close(vbs.simulate(model, 30, key)[0], vbs.simulate(linear, 30, key)[0])
    assert jax.tree.structure(build(0.9)) == jax.tree.structure(models[0.9])  # so it compiles once
    assert jax.tree.structure(models[0.1]) != jax.tree.structure(models[0.9])


@pytest.mark.slow
def test_the_gradient_too_is_that_of_the_function_as_it_was(monkeypatch):
    def slope_in_R(model):
        return jax.grad(lambda model: vbs.smooth(model, Y[:, 0]).log_likelihood)(model).R.cov

    first = cases.ar1(scaled, 1.0, 1.0)
    monkeypatch.setitem(globals(), "SLOPE", 0.1)
    second = cases.ar1(scaled, 1.0, 1.0)
    for slope, model in (0.1, second), (0.9, first):
        assert_close(slope_in_R(model), slope_in_R(cases.ar1(slope, 1.0, 1.0)), 1e-6)


def test_an_array_that_is_changed_in_place_does_not_reach_a_built_model():
    table = np.array([0.9])
    model = cases.ar1(lambda x: table * x, 1.0, 1.0)
    table[0] = 0.1
    assert_close(model._as_built().A(jnp.ones(1)), [0.9])


def test_a_model_with_a_function_pickles():
    model = pickle.loads(pickle.dumps(cases.ar1(scaled, 1.0, 1.0)))
    assert_close(model._as_built().A(jnp.ones(1)), [0.9])


def test_numpy_arrays_come_back_from_a_file_without_x64(tmp_path):
    with jax.enable_x64(False):
        stamps = np.array([1_700_000_000_000])
        vbs.save(tmp_path / "file", (cases.level(0.1, 1.0), Y, stamps))
        _, y, loaded = vbs.load(tmp_path / "file")
    np.testing.assert_array_equal(y, Y, strict=True)
    np.testing.assert_array_equal(loaded, stamps, strict=True)


def test_float32_warns_of_a_regressor_that_is_nearly_constant():
    x = np.random.default_rng(0).normal(size=100).astype(np.float32)
    y = 3 * x + np.sin(np.arange(100), dtype=np.float32)
    far, near = (vbs.structural(y, regressors=x + offset) for offset in (5000, 5))
    with pytest.warns(RuntimeWarning, match="regressor.*Subtract its mean"):
        jax.eval_shape(lambda: vbs.smooth(far, y))
    jax.eval_shape(lambda: vbs.smooth(near, y))


@pytest.mark.slow
def test_fit_takes_a_model_for_each_series_and_none_as_a_bound():
    def build(phi):
        return [cases.ar1(phi, 1.0, R) for R in (0.5, 2.0)]

    y = np.stack([cases.runs(model, 200, 1, seed)[1][0] for seed, model in enumerate(build(0.8))])
    result = vbs.fit(build, 0.5, y, bounds=(None, 0.99))
    assert result.converged
    assert_close(result.log_evidence, sum(map(vbs.log_evidence, result.model, y)))
    assert abs(result.params - 0.8) < 3 * result.std


@pytest.mark.slow
def test_tune_takes_a_model_for_each_series():
    models = [cases.level(Q, vbs.Drifting(1.0, 0.7)) for Q in (0.1, 0.3)]
    tuning = vbs.tune(models, COMPLETE.T, steps=2, iterations=2, block=1)
    assert [float(model.Q.cov[0, 0]) for model in tuning.model] == [0.1, 0.3]
    assert tuning.model[0].R.discount == tuning.model[1].R.discount != 0.7
    assert tuning.losses[1] < tuning.losses[0]
