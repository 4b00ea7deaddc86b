"""The trained weights, as NumPy archives of half-precision arrays. They hold no code."""

import functools
from pathlib import Path
from typing import Any, TypeVar

import equinox as eqx
import jax
import numpy as np

N = TypeVar("N", bound=eqx.Module)

VERSION = 1
"""Of the format, and of the networks' shapes and inputs. Raise it when either changes."""

FOLDER = Path(__file__).with_name("trained")


def save(path: Path, network: eqx.Module) -> None:
    arrays: Any = {name: np.asarray(leaf, np.float16) for name, leaf in _named(network).items()}
    np.savez(path, version=VERSION, **arrays)


def load(path: Path, kind: type[N], dtype: Any) -> N:
    blank = kind(np.random.default_rng(0))
    with np.load(path, allow_pickle=False) as archive:
        if archive["version"] != VERSION:
            raise ValueError(
                f"{path} holds weights of version {archive['version']}, but this jaxvbs reads "
                f"version {VERSION}. Install jaxvbs again, or run `make weights`."
            )
        leaves = [archive[name].astype(dtype) for name in _named(blank)]
    return jax.tree.unflatten(jax.tree.structure(blank), leaves)


@functools.cache
def trained(kind: type[N], dtype: Any) -> N:
    """The weights that ship in the package."""
    return load(FOLDER / f"{kind.__name__.lower()}.npz", kind, dtype)


def _named(network: eqx.Module) -> dict[str, Any]:
    leaves = jax.tree.leaves_with_path(network)
    return {jax.tree_util.keystr(path, simple=True, separator="."): leaf for path, leaf in leaves}
