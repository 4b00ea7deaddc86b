"""Padding a direct call, so that a new length needs no new program. All of it is in NumPy."""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import numpy as np

from .._lengths import SHARED, padded, shared_length
from .._model.model import Model
from .._programs import is_keeping
from .posterior import Posterior

_first_lengths: dict[Any, int] = {}


def length_for(model: Model, y: Any, variant: Any) -> int:
    """The first length of each kind of problem is kept, as most programs have no other."""
    leaves, structure = jax.tree.flatten(model)
    placed = any(isinstance(x, jax.Array) and x.committed for x in (*leaves, y))
    if placed or not 1 < len(y) <= SHARED[-1] or not model._is_linear or not _is_own(model):
        return len(y)
    kind = structure, model.m0.shape, y.shape[1], y.dtype, variant
    if not is_keeping() and _first_lengths.setdefault(kind, len(y)) == len(y):
        return len(y)
    return shared_length(len(y))


def _is_own(part: Any) -> bool:
    """A user's class may count on the length."""
    if not isinstance(part, eqx.Module):
        return True
    return type(part).__module__.startswith("jaxvbs.") and all(map(_is_own, vars(part).values()))


def padded_model(model: Model, extra: int) -> Model:
    """With so many more steps. No measurement sees them."""

    def longer(leaf: Any, rank: int = 2) -> Any:
        return padded(leaf, len(leaf) + extra, edge=True) if leaf.ndim > rank else leaf

    ranks = {"A": 2, "C": 2, "G": 2, "Q": 2, "R": 2, "b": 1, "d": 1, "guess": 1, "accuracy": 1}
    parts = {
        name: jax.tree.map(lambda leaf, rank=rank: longer(leaf, rank), part)
        for name, rank in ranks.items()
        if (part := getattr(model, name, None)) is not None
    }
    if (clock := getattr(model, "clock", None)) is not None:
        parts["clock"] = jax.tree.map(lambda leaf: longer(np.asarray(leaf).T, 1).T, clock)
    return model._with(**parts)


def trimmed(posterior: Posterior, steps: int) -> Posterior:
    """Its first steps, as NumPy arrays."""

    def cut(part: Any, count: int = steps) -> Any:
        return jax.tree.map(lambda leaf: leaf[:count] if leaf.ndim else leaf, part)

    posterior = jax.tree.map(np.asarray, posterior)
    if (lasting := posterior.lasting) is not None:
        timed = cut({"mean": lasting.mean, "_measured_cov": lasting._measured_cov})
        lasting = dataclasses.replace(lasting, **timed)
    found = jax.tree.map(lambda x: x[:, :steps] if x.ndim > 1 else x, posterior._findings)
    Q = cut(posterior.Q, steps - 1)
    return dataclasses.replace(cut(posterior), Q=Q, lasting=lasting, _findings=found)
