"""Padding, so that series of many lengths share a compiled program. All of it is in NumPy.

The length depends on nothing but the series' own. Rows of NaN at the end change no result.
"""

import dataclasses
import math
from typing import Any

import jax
import numpy as np

from .._core import Inputs, Model, Posterior
from .._core.noise.composite import allows_padding

SHORTEST = 256
"""At this length a small model's call still takes only milliseconds."""

BLOCK = 2**15
"""Past this, twice the length would cost about as much as a compilation."""


def padded_length(length: int) -> int:
    """A power of two, or for a long series a multiple of `BLOCK`."""
    if length > BLOCK:
        return BLOCK * math.ceil(length / BLOCK)
    return max(SHORTEST, 2 ** math.ceil(math.log2(length)))


def padded(array: Any, length: int, *, edge: bool = False) -> np.ndarray:
    """With rows of NaN, or copies of the last."""
    array = np.asarray(array)
    longer = np.empty((length, *array.shape[1:]), array.dtype)
    longer[: len(array)], longer[len(array) :] = array, array[-1:] if edge else np.nan
    return longer


def padded_inputs(inputs: Inputs) -> Inputs:
    """Unless the user has put them on a device, or the model may count on its length."""
    model, y, settings = inputs
    placed = any(isinstance(x, jax.Array) and x.committed for x in jax.tree.leaves(inputs))
    extra = padded_length(len(y)) - len(y)
    if placed or not (extra and len(y) > 1 and _allows_padding(model)):
        return inputs

    def longer(leaf: Any, *_: Any) -> np.ndarray:
        return padded(leaf, len(leaf) + extra, edge=True)

    clock = jax.tree.map(lambda parts: longer(np.asarray(parts).T).T, model.clock)
    model = model._with(**model._along_time(longer), clock=clock)
    return Inputs(model, padded(y, len(y) + extra), settings)


def _allows_padding(model: Model) -> bool:
    """A function could leave its domain in the padding."""
    return model._is_linear and allows_padding((model.Q, model.R))


def trimmed(posterior: Posterior, steps: int) -> Posterior:
    """Its first steps, as NumPy arrays."""

    def cut(part: Any) -> Any:
        return jax.tree.map(lambda leaf: leaf[:steps] if leaf.ndim else leaf, part)

    posterior = jax.tree.map(np.asarray, posterior)
    if (lasting := posterior.lasting) is not None:
        timed = cut({"mean": lasting.mean, "_measured_cov": lasting._measured_cov})
        lasting = dataclasses.replace(lasting, **timed)
    found = posterior._findings and posterior._findings.at(slice(steps))
    Q, R = posterior.Q._map_steps(lambda x: x[: steps - 1]), posterior.R._map_steps(cut)
    return dataclasses.replace(cut(posterior), Q=Q, R=R, lasting=lasting, _findings=found)
