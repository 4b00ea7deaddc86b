"""Saved files. Those in `tests/data` come from another process, and every Python must read them."""

import json
from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import saved_cases
from cases import assert_close, level

import jaxvbs as vbs

FOLDERS = [Path(__file__).parent / f"data/saved-version-{version}" for version in (1, 2)]
FOLDER = FOLDERS[-1]


@pytest.mark.parametrize("folder", FOLDERS)
@pytest.mark.slow
def test_the_kept_files_give_their_numbers(folder):
    *parts, expected = (
        vbs.load(folder / f"{name}.npz")
        for name in ("model", "posterior", "filter-state", "results")
    )
    assert_close(saved_cases.results(*parts), expected, 1e-6)


@pytest.mark.parametrize("folder", FOLDERS)
def test_every_kind_of_model_opens_whole(folder, tmp_path):
    models, posterior = kept = vbs.load(folder / "others.npz", A=saved_cases.bent)
    expected = saved_cases.others()
    if folder != FOLDER:  # version 1 knew no Volatility, and no skew
        del expected["volatility"]
        R = vbs.StudentT(expected["structural"].R.noise)
        expected["structural"] = expected["structural"]._with(R=R)
    for name, model in expected.items():
        assert jax.tree.structure(models[name]) == jax.tree.structure(model)
    between = vbs.interpolate(models["auto"], saved_cases.Y, posterior, saved_cases.TIMES[3:5])
    assert_close(between.mean, posterior.mean[3:5])
    vbs.save(tmp_path / "again", kept)
    assert eqx.tree_equal(vbs.load(tmp_path / "again", A=saved_cases.bent), kept, typematch=True)


def test_the_arrays_of_your_own_module_are_restored(tmp_path):
    first, second = (eqx.nn.MLP(1, 1, 3, 1, key=jax.random.key(seed)) for seed in range(2))
    model = vbs.continuous(F=first, C=1, m0=0, P0=1, Q=1, R=1)
    vbs.save(path := tmp_path / "model", model)
    assert eqx.tree_equal(vbs.load(path, F=second), model)
    for own, message in [({}, "Give it as F="), ({"F": jnp.sin}, "other arrays")]:
        with pytest.raises(ValueError, match=message):
            vbs.load(path, **own)
    with pytest.raises(ValueError, match="other values"):
        vbs.load(FOLDER / "others.npz", A=jnp.cos)
    with pytest.raises(TypeError, match="needs no C="):
        vbs.load(path, F=second, C=jnp.sin)


def test_damage_never_goes_unseen(tmp_path):
    whole, path = (FOLDER / "model.npz").read_bytes(), tmp_path / "damaged"
    model = vbs.load(FOLDER / "model.npz")
    flipped = (whole[:i] + bytes([whole[i] ^ 16]) + whole[i + 1 :] for i in range(0, len(whole), 7))
    refusals = []
    for content in (b"", b"t,y\n1,2\n", whole[:-30], *flipped):
        path.write_bytes(content)
        try:
            assert eqx.tree_equal(vbs.load(path), model)  # such as a changed date
        except ValueError as error:
            refusals.append(str(error))
    assert len(refusals) > 100
    assert all("is damaged" in message for message in refusals)


def test_a_newer_file_and_lost_precision_are_refused(tmp_path):
    contents = json.dumps({"format": "jaxvbs", "version": 3}).encode()
    np.savez(tmp_path / "newer.npz", contents=np.frombuffer(contents, "u1"))
    with pytest.raises(ValueError, match=r"version 3.*Upgrade"):
        vbs.load(tmp_path / "newer.npz")
    with jax.enable_x64(False), pytest.raises(ValueError, match="jax_enable_x64"):
        vbs.load(FOLDER / "filter-state.npz")


def test_a_refused_value_leaves_the_old_file(tmp_path):
    vbs.save(path := tmp_path / "kept", 1.5)
    with pytest.raises(TypeError, match="its model and its state"):
        vbs.save(path, vbs.Filter(level(1.0, 1.0)))
    assert vbs.load(path) == 1.5
    assert list(tmp_path.iterdir()) == [path]
