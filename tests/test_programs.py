"""The store of compiled programs."""

import cases
import jax
import numpy as np
import pytest
from cases import assert_close

import jaxvbs as vbs
from jaxvbs import _programs

Y = np.array([1.0, 3, 2])


@pytest.fixture
def store(tmp_path, monkeypatch):
    monkeypatch.setattr(_programs, "_folder", None)
    monkeypatch.setattr(_programs, "_loaded", {})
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
        _programs._loaded.clear()
        traces.clear()
        assert_close(_programs.stored(f, static=1)(factor, x), factor * x)
        return bool(traces)

    return call


def test_a_smoother_comes_back_for_other_values(store, monkeypatch):
    vbs.smooth(cases.level(1.0, 2.0), Y)
    _programs._loaded.clear()
    monkeypatch.setattr(_programs, "_compiled", None)
    post = vbs.smooth(cases.level(0.5, 3.0), 2 * Y)
    assert_close(post.mean, jax.jit(vbs.smooth)(cases.level(0.5, 3.0), 2 * Y).mean)


def test_what_a_program_depends_on_is_in_its_name(store, scaled, monkeypatch):
    assert [scaled(2), scaled(2), scaled(3), scaled(2, Y[:2])] == [True, False, True, True]
    with jax.enable_x64(False):
        assert scaled(2)
    monkeypatch.setattr(_programs, "_installation", lambda: "another")
    assert scaled(2)


@pytest.mark.parametrize("fault", ["cut", "foreign", "open to others"])
def test_a_bad_entry_is_made_again(store, scaled, fault):
    scaled(2)
    (entry,) = store.iterdir()
    scaled(3)
    (other,) = set(store.iterdir()) - {entry}
    if fault == "open to others":
        entry.chmod(0o666)
    else:
        entry.write_bytes(entry.read_bytes()[:-9] if fault == "cut" else other.read_bytes())
    assert [scaled(2), scaled(2)] == [True, False]


def test_only_the_last_programs_of_this_setup_are_preloaded(store, scaled, monkeypatch):
    monkeypatch.setattr(_programs, "LIKELY", 1)
    monkeypatch.setattr(_programs, "_preloaded", {})
    scaled(2)
    scaled(3)
    with monkeypatch.context() as other:
        other.setattr(_programs, "_installation", lambda: "another")
        scaled(4)
    _programs.preload()
    (loading,) = _programs._preloaded.values()
    loading.result()
    monkeypatch.setattr(_programs, "_load", None)
    assert [scaled(3), scaled(2)] == [False, True]


def test_the_least_recently_used_go(store, scaled, monkeypatch):
    scaled(2)
    monkeypatch.setattr(_programs, "MAX_BYTES", 2.5 * next(store.iterdir()).stat().st_size)
    traced = [scaled(factor) for factor in (3, 2, 4, 2, 3)]
    assert traced == [True, False, True, False, True]


def test_a_users_code_is_never_kept(store):
    class Own(vbs.Known):
        pass

    assert _programs._key((), (vbs.Known(1.0),))
    assert not _programs._key((), (Own(1.0),))
    assert not _programs._key((), (vbs.Model(A=lambda x: x, C=1, m0=0, P0=1, Q=1, R=1),))


def test_a_folder_that_others_can_write_to_is_refused(store):
    store.chmod(0o777)
    with pytest.raises(PermissionError, match="chmod 700"):
        vbs.keep_programs(store)
