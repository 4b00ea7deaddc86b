import json
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import cases
import jax
import numpy as np
import oracles
import pandas as pd
import pytest
import small_study
from cases import assert_close

import jaxvbs as vbs
from jaxvbs._studies.store import Store

DATA = Path(__file__).with_name("data")
LIMIT = 10.0


@pytest.fixture(scope="module")
def unbroken():
    return small_study.run()


def assert_same(scores, study):
    np.testing.assert_allclose(scores, study.scores, rtol=1e-10)


def start(*arguments):
    return subprocess.Popen([sys.executable, small_study.__file__, *map(str, arguments)])


def test_simulated_runs_have_the_models_moments():
    parts, _ = cases.system()
    parts |= {"b": np.ones(2), "d": np.array([3.0, -3]), "G": np.array([[1.0], [2]]), "Q": [[0.5]]}
    keys = jax.random.split(jax.random.key(0), 20000)
    x, y = map(np.array, jax.vmap(lambda key: vbs.simulate(vbs.Model(**parts), 4, key))(keys))
    # A measurement of no precision leaves the prior.
    mean, joint, _ = oracles.dense(np.zeros((4, 2)), **parts | {"R": 1e12 * np.eye(2)})
    assert_close(x.mean(axis=0), mean, 0.02)
    assert_close(np.cov(x[:, 3].T), joint[3, 3], 0.04)
    v = (y - x @ parts["C"].T - parts["d"]).reshape(-1, 2)
    assert_close(v.T @ v / len(v), parts["R"], 0.02)


def test_a_run_can_be_repeated_by_hand(unbroken):
    x, y = vbs.simulate(small_study.model(2.0), 50, jax.random.fold_in(jax.random.key(0), 7))
    post = vbs.smooth(small_study.model(vbs.BetaBartlett(1.0, 0.9)), y, iterations=3)
    assert_close(unbroken["paper"]["rmse"][7], cases.rmse(post.mean, np.array(x)))
    assert_close(unbroken["paper"]["E_R"][7], cases.rmse(post.R.mean, 2.0) ** 0.5)
    assert np.isnan(unbroken["paper"]["E_Q"]).all()
    assert "11 runs" in repr(unbroken)


def test_known_noise_alone_shares_its_covariances_and_scores_the_same(unbroken):
    def study(truth):
        return vbs.run_study(truth, {"oracle": small_study.model(2.0)}, steps=50, runs=11)

    np.testing.assert_allclose(study(small_study.model(2.0)).scores, unbroken.scores[:, :1], 1e-10)
    # Some of these runs overflow in their last step.
    growing = vbs.Model(A=1e308 ** (1 / 49), C=1.0, m0=0.0, P0=3.24, Q=0.0, R=2.0)
    keys = (jax.random.fold_in(jax.random.key(0), run) for run in range(11))
    overflows = [np.isinf(vbs.simulate(growing, 50, key)[1]).any() for key in keys]
    assert any(overflows)
    assert ((study(growing)["oracle"]["status"] == vbs.Status.INVALID_INPUT) == overflows).all()


def test_the_chunks_do_not_matter(unbroken):
    assert_same(small_study.run(chunk_size=None).scores, unbroken)


@pytest.mark.slow
def test_a_killed_study_resumes(unbroken, tmp_path):
    assert start("paper", tmp_path).wait(120) == -signal.SIGKILL
    finished = {path: path.stat().st_mtime_ns for path in tmp_path.glob("*.npz")}
    assert len(finished) == 2
    assert_same(small_study.run(store=tmp_path).scores, unbroken)
    assert all(path.stat().st_mtime_ns == then for path, then in finished.items())
    assert sum(len(np.load(path)["run"]) for path in tmp_path.glob("*.npz")) == 11


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "run"), [("paper", small_study.run), ("own", small_study.run_own)]
)
def test_two_processes_give_the_numbers_of_one(kind, run, tmp_path):
    address = cases.free_address()
    hosts = [start(kind, tmp_path, address, index) for index in range(2)]
    try:
        assert [host.wait(180) for host in hosts] == [0, 0]
    finally:
        for host in hosts:
            host.kill()
    for index in range(2):
        found = pd.read_pickle(tmp_path / f"host{index}.pickle")
        pd.testing.assert_frame_equal(found, run().to_frame(), rtol=1e-10, atol=0)


@pytest.fixture(params=[1, 2, 3, 4])
def stored(request, tmp_path):
    return shutil.copytree(DATA / f"study-version-{request.param}", tmp_path / "study")


def test_a_store_of_any_version_opens_and_grows(unbroken, stored):
    assert_same(small_study.run(store=stored).scores, unbroken)
    assert len(list(stored.glob("*.npz"))) == 5  # of which the first held four runs


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"seed": 1}, "seed was 0 and is now 1"),
        ({"discount": 0.8}, "paper.R.discount was 0.9 and is now 0.8"),
        ({"iterations": {"paper": 4}}, "paper.iterations was 3 and is now 4"),
    ],
)
def test_other_settings_are_refused_by_name(stored, change, message):
    with pytest.raises(ValueError, match=message):
        small_study.run(store=stored, **change)


def test_a_damaged_or_newer_store_is_refused(stored):
    next(stored.glob("*.npz")).write_bytes(b"PK\x03\x04")
    with pytest.raises(ValueError, match="damaged"):
        small_study.run(store=stored)
    (stored / "study.json").write_text(json.dumps({"version": 5}))
    with pytest.raises(ValueError, match="Upgrade"):
        small_study.run(store=stored)


@pytest.mark.slow
def test_a_store_of_ready_models_from_version_2_opens_whole(tmp_path):
    store = shutil.copytree(DATA / "ready-study-version-2", tmp_path / "study")
    with np.load(next(store.glob("*.npz"))) as chunk:
        assert_close(small_study.run_ready(store).scores[..., 0], chunk["rmse"])
    with pytest.raises(ValueError, match=r"smoothness was 1\.0 and is now 2"):
        small_study.run_ready(store, smoothness=2.0)


def test_a_store_from_before_structural_heeded_skew_opens(tmp_path):
    before = {"own": "StructuralModel", "own.R.noise.discount": "0.95"}
    Store(tmp_path, before, ("own",))
    skewed = before | {"own.R._gaussian": "1.0", "own.R.noise.discount": "1.0"}
    assert not list(Store(tmp_path, skewed, ("own",)).chunks())
    with pytest.raises(ValueError, match="other settings"):
        Store(tmp_path, before | {"own.R.noise.discount": "1.0"}, ("own",))


def test_a_global_that_a_builder_reads_is_a_setting(tmp_path, monkeypatch):
    def build(y):
        return small_study.model(jax.numpy.where(y.max() > LIMIT, 5.0, 2.0))

    def run(**options):
        return vbs.run_study(small_study.model(2.0), {"own": build}, steps=50, runs=2, **options)

    before = run(store=tmp_path)
    monkeypatch.setitem(globals(), "LIMIT", 20.0)  # the first run's model stays the same
    with pytest.raises(ValueError, match=r"own reads LIMIT was 10\.0 and is now 20\.0"):
        run(store=tmp_path)
    monkeypatch.setitem(globals(), "LIMIT", -20.0)
    assert (run()["own"]["rmse"] != before["own"]["rmse"]).all()
