"""Padding a series with missing rows, so that series of many lengths share a compiled program.

Rows of NaN at the end change no result: a missing row informs nothing, and neither does a
transition after the last measurement. The padded length depends on nothing but the series' length.
All of the padding and trimming is done in NumPy, as JAX would compile it anew for each length.
"""

import dataclasses
import math

import jax
import numpy as np
from jaxtyping import Array, ArrayLike, PyTree

from .._core import Inputs, Posterior
from .._core.noise.composite import allows_padding
from .placement import first_committed

SHORTEST = 256
"""The least padded length. At this length a small model's call still takes only milliseconds."""

BLOCK = 2**15
"""The length past which doubling a series would cost about as much as a compilation."""


def padded_length(length: int) -> int:
    """Return the next power of two from `SHORTEST` on, or above `BLOCK` its next multiple."""
    if length > BLOCK:
        return BLOCK * math.ceil(length / BLOCK)
    return max(SHORTEST, 2 ** math.ceil(math.log2(length)))


def padded(array: ArrayLike, length: int, *, edge: bool = False) -> np.ndarray:
    """Return the array with `length` rows. The new ones are NaN, or with `edge` copy the last."""
    rows = np.asarray(array)
    longer = np.empty((length, *rows.shape[1:]), rows.dtype)
    longer[: len(rows)] = rows
    longer[len(rows) :] = rows[-1:] if edge else np.nan
    return longer


def can_pad(inputs: Inputs) -> bool:
    """Return whether concrete inputs fall short of their padded length, and may be padded to it.

    They may not if
    - y has one row, so that there is no transition to repeat;
    - the model is not linear, as a function could leave its domain in the padding;
    - a noise model may count on the length;
    - the user has put an array on a device, from which NumPy would take it away.
    """
    model, y, _ = inputs
    return (
        1 < len(y) < padded_length(len(y))
        and model._is_linear
        and allows_padding((model.Q, model.R))
        and first_committed(inputs) is None
    )


def lengthened(inputs: Inputs) -> Inputs:
    """Return inputs that pass `can_pad` at their padded length.

    y gains rows of NaN. The model's clock, and each of its arrays that varies in time, repeats its
    last value.
    """
    model, y, settings = inputs
    length = padded_length(len(y))
    extra_rows = length - len(y)

    def along_first_axis(array: ArrayLike) -> np.ndarray:
        # An array of the transitions has one row fewer than y, before and after.
        rows = np.asarray(array)
        return padded(rows, len(rows) + extra_rows, edge=True)

    def along_last_axis(array: Array) -> np.ndarray:
        return along_first_axis(np.asarray(array).T).T

    clock = jax.tree.map(along_last_axis, model.clock)
    varying_fields = model._along_time(lambda array, _: along_first_axis(array))
    return Inputs(model._with(**varying_fields, clock=clock), padded(y, length), settings)


def padded_inputs(inputs: Inputs) -> Inputs:
    """Return concrete inputs at their padded length if they can be padded, or else as they are."""
    return lengthened(inputs) if can_pad(inputs) else inputs


def trimmed(posterior: Posterior, steps: int) -> Posterior:
    """Return the posterior of a padded series for its first steps, as NumPy arrays."""

    def first_steps(tree: PyTree) -> PyTree:
        return jax.tree.map(lambda leaf: leaf[:steps] if leaf.ndim else leaf, tree)

    posterior = jax.tree.map(np.asarray, posterior)
    # The first axis of most arrays is that of the steps. These four fields are the exceptions.
    Q = posterior.Q._map_steps(lambda array: array[: steps - 1])
    R = posterior.R._map_steps(first_steps)
    lasting = posterior.lasting
    if lasting is not None:
        lasting = dataclasses.replace(
            lasting,
            mean=first_steps(lasting.mean),
            _measured_cov=first_steps(lasting._measured_cov),
        )
    findings = posterior._findings
    if findings is not None:
        findings = findings.at(slice(steps))
    return dataclasses.replace(
        first_steps(posterior), Q=Q, R=R, lasting=lasting, _findings=findings
    )
