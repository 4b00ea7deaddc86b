"""Reads and writes the trained weights, as NumPy archives of half-precision arrays.

An archive holds no code. Each array is named by the path of fields that leads to it in the network,
such as "updates.fold.weight". So a field of a network cannot be renamed without new archives.
"""

import functools
from pathlib import Path
from typing import Any, TypeVar

import equinox as eqx
import jax
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import ArrayLike

SomeNetwork = TypeVar("SomeNetwork", bound=eqx.Module)

VERSION = 1
"""The version of the format, and of the networks' shapes and inputs. Raise it if either changes."""

FOLDER = Path(__file__).with_name("trained")


def save(path: Path, network: eqx.Module) -> None:
    # With a narrower type, mypy would take an entry for the `allow_pickle` of `savez`.
    arrays: dict[str, Any] = {
        name: np.asarray(leaf, np.float16) for name, leaf in _leaves_by_name(network).items()
    }
    np.savez(path, version=VERSION, **arrays)


def load(path: Path, kind: type[SomeNetwork], dtype: DTypeLike) -> SomeNetwork:
    """Return a network of this class, with the archive's weights as NumPy arrays of this dtype."""
    untrained = kind(np.random.default_rng(0))  # Only its structure is used.
    with np.load(path, allow_pickle=False) as archive:
        if archive["version"] != VERSION:
            raise ValueError(
                f"{path} holds weights of version {archive['version']}, but this jaxvbs reads "
                f"version {VERSION}. Install jaxvbs again, or run `make weights`."
            )
        leaves = [archive[name].astype(dtype) for name in _leaves_by_name(untrained)]
    return jax.tree.unflatten(jax.tree.structure(untrained), leaves)


@functools.cache
def trained(kind: type[SomeNetwork], dtype: DTypeLike) -> SomeNetwork:
    """Return the network whose weights ship in the package, in the archive named for its class."""
    return load(FOLDER / f"{kind.__name__.lower()}.npz", kind, dtype)


def _leaves_by_name(network: eqx.Module) -> dict[str, ArrayLike]:
    leaves = jax.tree.leaves_with_path(network)
    return {jax.tree_util.keystr(path, simple=True, separator="."): leaf for path, leaf in leaves}
