"""Studies with one's own simulator, estimators and metrics."""

import dataclasses
import functools
import logging
import signal
import subprocess
import sys
import types

import cases
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats
import small_study
from cases import assert_close
from small_study import model, shrunk_in_numpy, walk

import jaxvbs as vbs
from jaxvbs._core.tracing.device import tracing_for
from jaxvbs._studies.lifted import Lifted

STEPS, RUNS = 50, 11
WEIGHT = 0.5


@pytest.fixture(scope="module")
def study():
    return small_study.run_own()


def by_hand(number):
    return walk(jax.random.fold_in(jax.random.key(0), number), STEPS)


def assert_same(actual, expected, tol=1e-10):
    for name in expected.smoothers:
        for metric, values in expected[name].items():
            np.testing.assert_allclose(actual[name][metric], values, rtol=tol, err_msg=metric)


def test_every_kind_of_smoother_against_a_run_by_hand(study):
    x, y = by_hand(7)
    live = vbs.Filter(model(2.0))
    estimates = {
        "model": vbs.smooth(model(2.0), y),
        "live": jax.lax.scan(live.step, live.init(), y)[1],
        "traced": small_study.shrunk(y),
        "numpy": shrunk_in_numpy(np.asarray(y)),
    }
    for name, estimate in estimates.items():
        error, variance = np.ravel(estimate.mean - x), np.ravel(estimate.cov)
        expected = {
            "rmse": np.mean(error**2) ** 0.5,
            "nees": np.mean(error**2 / variance),
            "coverage": np.mean(np.abs(error) < scipy.stats.norm.ppf(0.95) * variance**0.5),
            "squared error": error**2,
            "median error": np.median(np.abs(error)),
        }
        for metric, value in expected.items():
            assert_close(study[name][metric][7], value)
        assert study[name]["squared error"].shape == (RUNS, STEPS)
        assert not study[name]["status"].any()


def test_the_right_model_is_consistent_and_a_wrong_one_is_not():
    parts, _ = cases.system()
    smoothers = {"right": vbs.Model(**parts), "sure": vbs.Model(**parts | {"R": parts["R"] / 4})}
    study = vbs.run_study(smoothers["right"], smoothers, steps=30, runs=400)
    for metric, expected in {"nees": 2, "coverage": 0.9}.items():
        right, sure = (study[name][metric] for name in smoothers)
        assert abs(right.mean() - expected) < 4 * right.std() / 20
        assert abs(sure.mean() - expected) > 10 * sure.std() / 20


def test_a_filter_with_a_lag_is_scored_on_the_state_that_it_estimates():
    smoothers = {"smoother": model(2.0), "lagged": vbs.Filter(model(2.0), lag=7)}
    study = vbs.run_study(model(2.0), smoothers, steps=8, runs=2)
    assert_close(study["lagged"]["rmse"], study["smoother"]["rmse"])


def test_a_simulator_and_a_builder_in_numpy():
    x = np.empty(STEPS)  # which every run writes to

    def simulator(key, steps):
        rng = np.random.default_rng(np.array(jax.random.key_data(key)))
        x[:] = rng.normal(size=steps).cumsum()
        return x, x + rng.normal(size=steps)

    smoothers = {"model": model(2.0), "built": lambda y: model(2.0 + 0 * float(y[0]))}
    study = vbs.run_study(simulator, smoothers, steps=STEPS, runs=3, chunk_size=2)
    _, y = simulator(jax.random.fold_in(jax.random.key(0), 0), STEPS)
    for name in smoothers:
        assert_close(study[name]["rmse"][0], cases.rmse(vbs.smooth(model(2.0), y).mean[:, 0], x))


def test_an_estimator_keeps_its_own_status_fields_and_random_numbers():
    def flagged(y):
        return types.SimpleNamespace(mean=y, cov=y[..., None] ** 2, R=2 * y[0], status=3, text="a")

    def dithered(y):
        return vbs.States(0 * y + np.random.normal(), np.ones((len(y), 1, 1)))

    metrics = {"first": lambda _, estimate: getattr(estimate, "R", estimate.mean[0])[0]}
    smoothers = {"flagged": flagged, "dithered": dithered}
    study = vbs.run_study(walk, smoothers, steps=STEPS, runs=4, metrics=metrics)
    assert study["flagged"]["status"].tolist() == [3] * 4
    assert_close(study["flagged"]["first"][1], 2 * by_hand(1)[1][0, 0])
    assert len(set(study["dithered"]["first"])) == 4
    assert [*study["flagged"]] == ["rmse", "E_R", "E_Q", "iterations", "status", "first"]
    assert "nees" in study["flagged"]


def test_the_paired_difference_against_scipy(study):
    a, b = study["model"], study["live"]
    difference = study.compare("model", "live", "rmse", level=0.9)
    interval = scipy.stats.ttest_rel(a["rmse"], b["rmse"]).confidence_interval(0.9)
    assert_close(difference, [np.mean(a["rmse"] - b["rmse"]), *interval])
    assert study.compare("model", "live", "squared error").upper.shape == (STEPS,)
    with pytest.raises(ValueError, match="NaN in every run"):
        study.compare("model", "live", "E_R")
    with pytest.raises(KeyError, match="No metric is named"):
        study.compare("model", "live", "mse")


def test_a_run_that_failed_is_never_left_out_in_silence(study):
    failed = dataclasses.replace(study, scores=study.scores.copy())
    failed.scores[3, 0, 0] = np.nan
    assert "(1 NaN)" in repr(failed)
    with pytest.warns(RuntimeWarning, match="NaN in 1 of 11 runs"):
        assert np.isfinite(failed.compare("model", "live")).all()


def test_tables_and_figures(study):
    frame = study.to_frame()
    assert_close(frame.loc["live", "squared error"], study["live"]["squared error"].mean(axis=1))
    assert f"{study['numpy']['nees'].mean():.3f} ±" in repr(study)
    named = vbs.Study(("a_b & $c$", "|d"), study.scores[:, :2])
    assert r"a\_b \& \$c\$ & " in named.to_latex("rmse")
    assert r"| \|d " in repr(named)

    points = vbs.plot.study(study, against="model").containers[0].lines[0].get_xdata()
    assert_close(points, [study.compare(name, "model").mean for name in study.smoothers[1:]])
    curve = vbs.plot.study(study, "squared error").lines[0].get_ydata()
    assert_close(curve, study["model"]["squared error"].mean(axis=0))
    sweep = vbs.plot.study({1: study, 2: study}, "nees").containers[1].lines[0].get_ydata()
    assert_close(sweep, [study["live"]["nees"].mean()] * 2)
    assert vbs.plot.study(named).figure.canvas.draw() is None
    vbs.plot.plt.close("all")


def test_a_sweep_keeps_its_random_numbers_and_compiles_once(room, caplog):
    def run(size, seed=0):
        def simulator(key, steps):
            def step(x, z):
                return 0.5 * size * x + np.sqrt(size) * z, (x, z)

            _, (x, z) = jax.lax.scan(step, 0.0, jax.random.normal(key, (steps,)))
            return {"x": x, "z": z}, x + np.full(steps, size)

        smoothers = {
            "model": model(size),
            "built": lambda y: model(size * y.var()),
            "inside": lambda y: vbs.smooth(model(size), y),
        }
        metrics = {
            "z": lambda truth, _: truth["z"],
            "x": lambda truth, _: truth["x"][1] / size**0.5,
        }
        return vbs.run_study(
            simulator,
            smoothers,
            steps=STEPS,
            runs=4,
            seed=seed,
            metrics=metrics | {"sum": lambda _, estimate: estimate.cov.sum()},
        )

    first = run(0.3)
    with jax.log_compiles(), caplog.at_level(logging.WARNING):
        second, other_seed = run(0.7), run(0.7, seed=1)
    assert "Compiling" not in caplog.text
    assert (second["model"]["z"] == first["model"]["z"]).all()
    assert (second["model"]["z"] != other_seed["model"]["z"]).all()
    assert_close(second["model"]["x"], first["model"]["z"][:, 0])
    assert_close(second["inside"]["sum"], second["model"]["sum"])
    assert (second["built"]["sum"] > first["built"]["sum"]).all()


def test_lifted_functions_are_equal_only_if_their_numbers_are_all_that_differs():
    def f(x, a=2.0, n=2, limit=0.0):
        noise = jax.random.normal(jax.random.key(3), x.shape)
        scaled = jax.lax.cond(x[0] > 0, lambda: x + limit, lambda: -x)
        return jax.lax.fori_loop(0, n, lambda _, y: a * jax.nn.relu(y) + noise, scaled)

    x = np.array([1.0, -2])
    plain, *others = (
        Lifted.of(functools.partial(f, **change), x)
        for change in ({}, {"a": 3.0}, {"n": 3}, {"limit": 1.0})
    )
    assert [other.program == plain.program for other in others] == [True, False, False]
    assert_close(dataclasses.replace(plain, numbers=others[0].numbers)(x), f(x, a=3.0))


def in_jax(y):
    return vbs.States(WEIGHT * y, jnp.ones((len(y), 1, 1)))


class Shrinker:
    def __init__(self, weight):
        self.weight = weight

    def __call__(self, y):
        return shrunk_in_numpy(self.weight * np.asarray(y))


def configured(weight):
    settings = types.SimpleNamespace(weight=weight)
    return lambda y: shrunk_in_numpy(settings.weight * np.asarray(y))


def rare(limit):
    """Functions of the same name, which differ in their code and in no likely run."""
    return eval(f"lambda y: vbs.States(jnp.minimum(y, {limit}), jnp.ones((len(y), 1, 1)))")


@pytest.mark.parametrize(
    ("before", "after", "message"),
    [
        ({"own": rare(1e3)}, {"own": rare(1e4)}, "own has code"),
        ({"own": Shrinker(0.5)}, {"own": Shrinker(0.6)}, "Shrinker's weight was 0.5"),
        ({"own": vbs.Filter(model(2.0))}, {"own": vbs.Filter(model(3.0))}, r"own\[\d+\] was 2"),
        ({"own": configured(1.0)}, {"own": configured(2.0)}, "settings.weight was 1.0"),
        ({"rmse": None}, {}, "metric rmse was off"),
        ({}, {"truth": functools.partial(walk, deviation=2.0)}, "truth reads deviation"),
        ({"m": lambda x, _, p=1: x**p}, {"m": lambda x, _, p=2: x**p}, "metric m holds"),
        ({}, {"m": lambda x, _: x}, "metric m was absent"),
    ],
)
def test_a_changed_function_is_refused(tmp_path, before, after, message):
    def run(truth=walk, own=in_jax, **metrics):
        options = {"steps": STEPS, "runs": 2, "store": tmp_path}
        return vbs.run_study(truth, {"own": own}, metrics=metrics, **options)

    assert_same(run(**before), run(**before))
    with pytest.raises(ValueError, match=message):
        run(**after)


def test_a_function_runs_what_it_does_now(monkeypatch):
    def error():
        return vbs.run_study(walk, {"own": in_jax}, steps=STEPS, runs=2)["own"]["rmse"][1]

    x, y = by_hand(1)
    for weight in (0.5, 0.9):
        monkeypatch.setitem(globals(), "WEIGHT", weight)
        assert_close(error(), cases.rmse(weight * y, np.asarray(x)))


@pytest.mark.slow
def test_a_killed_study_resumes(study, tmp_path):
    killed = subprocess.run([sys.executable, small_study.__file__, "own", tmp_path])
    assert killed.returncode == -signal.SIGKILL
    assert len(list(tmp_path.glob("*.npz"))) == 2
    assert_same(small_study.run_own(store=tmp_path), study)
    assert sum(len(np.load(path)["run"]) for path in tmp_path.glob("*.npz")) == RUNS


@pytest.mark.slow
def test_the_form_for_an_accelerator_gives_the_same_scores(study):
    with tracing_for(cpu=False):
        assert_same(small_study.run_own(chunk_size=None), study, 1e-9)
        paper = small_study.run(chunk_size=None)
    assert_same(paper, small_study.run(), 1e-9)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"truth": lambda key, steps: walk(key, steps)[1]}, "must return a pair"),
        ({"truth": lambda key, steps: walk(key, steps + 1)}, r"a y of shape \(50, ny\)"),
        ({"truth": lambda key, steps: np.random.normal(size=(2, steps, 1)).tolist()}, "its key"),
        ({"truth": lambda key, n: (0.0, walk(key, n)[1] + np.random.normal())}, "from its key"),
        ({"own": lambda y: y}, r"States\(mean, cov\)"),
        ({"own": lambda y: types.SimpleNamespace(mean=y[1:], cov=y[1:])}, "a mean of shape"),
        ({"own": lambda y: cases.level(-y.var(), 1.0)}, "Q must be"),
        ({"own": "smooth"}, "must be a Model, a Filter or a function"),
        ({"rmse": lambda x, estimate: x}, "must be one number"),
        ({"mine": lambda x, estimate: None}, "must return a number"),
        ({"mine": None}, "must be a function"),
    ],
)
def test_mistakes_are_named(change, message):
    def run(truth=walk, own=in_jax, **metrics):
        return vbs.run_study(truth, {"own": own}, steps=STEPS, runs=2, metrics=metrics)

    with pytest.raises((ValueError, TypeError), match=message):
        run(**change)
