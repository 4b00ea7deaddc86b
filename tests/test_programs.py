"""The store of compiled programs."""

import os
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import cases
import jax
import numpy as np
import pytest
from cases import assert_close

import jaxvbs as vbs
from jaxvbs._runtime import programs
from jaxvbs._runtime import store as disk

Y = np.array([1.0, 3, 2])


@pytest.fixture
def store(tmp_path, monkeypatch):
    monkeypatch.setattr(disk, "_folder", None)
    monkeypatch.setattr(programs, "_loaded", {})
    vbs.keep_programs(tmp_path / "store")
    return tmp_path / "store"


@pytest.fixture
def scaled():
    """A call as a new process would make it, which also says whether it was traced."""
    traces = []

    def f(factor, x):
        traces.append(factor)
        return factor * x

    def call(factor, x=Y):
        programs._loaded.clear()
        traces.clear()
        assert_close(programs.stored(f, static=1)(factor, x), factor * x)
        return bool(traces)

    return call


def test_a_smoother_comes_back_for_other_values(store, monkeypatch):
    vbs.smooth(cases.level(1.0, 2.0), Y)
    programs._loaded.clear()
    monkeypatch.setattr(disk, "_serialised", None)
    post = vbs.smooth(cases.level(0.5, 3.0), 2 * Y)
    assert_close(post.mean, jax.jit(vbs.smooth)(cases.level(0.5, 3.0), 2 * Y).mean)


def test_what_a_program_depends_on_is_in_its_name(store, scaled, monkeypatch):
    assert [scaled(2), scaled(2), scaled(3), scaled(2, Y[:2])] == [True, False, True, True]
    with jax.enable_x64(False):
        assert scaled(2)
    monkeypatch.setattr(disk, "_installation", lambda: "another")
    assert scaled(2)


@pytest.mark.parametrize("fault", ["cut", "foreign"])
def test_a_bad_entry_is_made_again(store, scaled, fault):
    scaled(2)
    (entry,) = store.iterdir()
    scaled(3)
    (other,) = set(store.iterdir()) - {entry}
    entry.write_bytes(entry.read_bytes()[:-9] if fault == "cut" else other.read_bytes())
    assert [scaled(2), scaled(2)] == [True, False]


def test_a_call_on_the_cpu_of_a_machine_with_a_gpu(store, scaled, monkeypatch):
    monkeypatch.setattr(jax._src.export._export, "default_export_platform", lambda: "cuda")
    with jax.default_device(jax.devices("cpu")[0]):
        assert scaled(2.0)
        assert not scaled(2.0)


def test_the_oldest_go(store, scaled, monkeypatch):
    scaled(2)
    monkeypatch.setattr(disk, "MAX_BYTES", 2.5 * next(store.iterdir()).stat().st_size)
    for factor in (3, 4):
        time.sleep(0.02)  # the clock of a file system is coarse
        scaled(factor)
    assert [scaled(factor) for factor in (4, 3, 2)] == [False, False, True]


def test_a_users_code_is_never_kept(store):
    class Own(vbs.Known):
        pass

    assert disk.entry_for((), (vbs.Known(1.0),))
    assert not disk.entry_for((), (Own(1.0),))
    assert not disk.entry_for((), (vbs.Model(A=lambda x: x, C=1, m0=0, P0=1, Q=1, R=1),))


def test_a_folder_that_others_can_write_to_is_refused(store):
    store.chmod(0o777)
    with pytest.raises(PermissionError, match="chmod 700"):
        vbs.keep_programs(store)


def test_a_read_only_store_serves(store, scaled, monkeypatch):
    def refuse(_):
        raise PermissionError

    scaled(2)
    monkeypatch.setattr(disk, "atomic_write", refuse)  # root would ignore the modes
    assert [scaled(2), scaled(3), scaled(3)] == [False, True, True]


def test_threads_compile_a_new_shape_once(store):
    traces, before = [], dict(jax.config.values)

    def f(x):
        traces.append(x.shape)
        time.sleep(0.1)
        return 2 * x

    with ThreadPoolExecutor(4) as pool:
        assert_close(list(pool.map(programs.stored(f), [Y] * 4)), [2 * Y] * 4)
    assert len(traces) == 1
    assert jax.config.values == before


def test_configuring_too_late_warns_and_changes_nothing():
    program = """
import os, jax, pytest, jaxvbs
jax.devices()
with pytest.warns(RuntimeWarning, match="after JAX had started"):
    jaxvbs.configure_cpu()
assert "XLA_FLAGS" not in os.environ
"""
    environment = {k: v for k, v in os.environ.items() if k != "XLA_FLAGS"}
    environment["JAX_NUM_CPU_DEVICES"] = "2"
    assert subprocess.run([sys.executable, "-c", program], env=environment).returncode == 0


@pytest.mark.slow
@pytest.mark.skipif(not Path("/proc/self/maps").exists(), reason="only Linux has this limit")
def test_programs_are_dropped_before_they_fill_the_memory_mappings():
    program = """
import pathlib, numpy as np, jaxvbs as vbs
from jaxvbs._runtime import programs

def count():
    return pathlib.Path("/proc/self/maps").read_bytes().count(b"\\n")

def smooth(n):
    I = np.eye(n)
    model = vbs.Model(A=I, C=np.ones((1, n)), m0=np.zeros(n), P0=I, Q=I, R=1)
    assert vbs.smooth(model, np.ones(9)).converged
    return count()

first, second = smooth(2), smooth(3)
programs.make_room.__defaults__ = (0,)
assert max(map(smooth, range(4, 8))) < second + (second - first)
"""
    assert subprocess.run([sys.executable, "-c", program]).returncode == 0
