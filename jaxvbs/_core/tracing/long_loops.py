"""Loops over a long series that XLA still compiles as one kernel for a CPU.

From JAX 0.12.2 on, XLA splits a loop into many kernels if two independent operations of a step each
touch arrays of 256 KiB, in the hope of running them on two cores. A step that reads one row of a
long array counts as touching all of it. The loop then takes up to a hundred times as long.

There are two ways out. `long_scan` keeps the arrays small: it cuts the series into *stretches*, and
runs an inner scan through each. `as_one_operation` makes the step a single operation.
"""

import functools
import math
from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental import xla_metadata
from jaxtyping import Array, Bool, PyTree, Shaped

from . import loops
from .device import on_cpu
from .loops import Step

Result = TypeVar("Result")

SPLITS_LOOPS = jax.__version_info__ >= (0, 12, 2)

MOST_BYTES = 2**17
"""The most that one operation may touch. It is half of XLA's limit, as `vmap` may add to it."""

SHORTEST = 16
"""The fewest steps of a stretch.

If fewer fit, a step is so large that it takes far longer than launching its kernels does.
"""


def long_scan(f: Step, init: PyTree, xs: PyTree, *, reverse: bool = False) -> tuple[PyTree, PyTree]:
    """`lax.scan`. Where XLA needs it, an outer scan hands it short stretches of the series."""
    steps = len(jax.tree.leaves(xs)[0])
    # To find the outputs' sizes would take a trace of f. With them, the total is seldom over twice
    # that of the inputs and of a carry for each step.
    estimated_bytes = 2 * (sum(_bytes_of_leaves(xs)) + steps * sum(_bytes_of_leaves(init)))
    if not (SPLITS_LOOPS and on_cpu()) or estimated_bytes < MOST_BYTES:
        return loops.scan(f, init, xs, reverse=reverse)
    jitted = jax.jit(f)  # so that it is traced once, for its sizes and for the scan
    length = _longest_stretch(jitted, init, xs)
    if not SHORTEST <= length < steps:
        return loops.scan(jitted, init, xs, reverse=reverse)
    return _scan_in_stretches(jitted, init, xs, length, reverse=reverse)


def _scan_in_stretches(
    f: Step, init: PyTree, xs: PyTree, length: int, *, reverse: bool
) -> tuple[PyTree, PyTree]:
    """`lax.scan`, in stretches of this length. The last is filled up with steps that do nothing."""
    steps = len(jax.tree.leaves(xs)[0])
    filling = -steps % length

    def cut(leaf: Shaped[Array, "T *row"]) -> Shaped[Array, "stretches length *row"]:
        """The filling repeats the last step, so that whatever is computed from it stays finite."""
        row_shape = leaf.shape[1:]
        filled = jnp.concatenate([leaf, jnp.broadcast_to(leaf[-1:], (filling, *row_shape))])
        return filled.reshape(len(filled) // length, length, *row_shape)

    def rejoin(leaf: Shaped[Array, "stretches length *row"]) -> Shaped[Array, "T *row"]:
        return leaf.reshape(steps + filling, *leaf.shape[2:])[:steps]

    def step(carry: PyTree, inputs: tuple[PyTree, Bool[Array, ""] | None]) -> tuple[PyTree, PyTree]:
        row, is_real = inputs
        following, output = f(carry, row)
        if is_real is not None:
            following = jax.tree.map(functools.partial(jnp.where, is_real), following, carry)
        return following, output

    is_real = (np.arange(steps + filling) < steps).reshape(-1, length) if filling else None
    stretches = (jax.tree.map(cut, xs), is_real)
    through_stretch = functools.partial(loops.scan, step, reverse=reverse)
    last, outputs = loops.scan(through_stretch, init, stretches, reverse=reverse)
    return last, jax.tree.map(rejoin, outputs)


def _longest_stretch(f: Step, init: PyTree, xs: PyTree) -> int:
    """Return the largest power of two of steps for which no operation touches over `MOST_BYTES`.

    An operation may read all inputs, and may both read and write one output. The carry counts as an
    output, since those that a derivative adds are about as large.
    """

    def like_a_row(leaf: Array) -> Array:
        return jnp.sum(leaf, axis=0, dtype=leaf.dtype)

    row = jax.eval_shape(lambda: jax.tree.map(like_a_row, xs))
    largest_output = max([1, *_bytes_of_leaves(jax.eval_shape(f, init, row))])
    bytes_per_step = sum(_bytes_of_leaves(row)) + 2 * largest_output
    most_steps = max(MOST_BYTES / bytes_per_step, 1)
    return 2 ** math.floor(math.log2(most_steps))


def _bytes_of_leaves(tree: PyTree) -> list[int]:
    return [np.size(leaf) * jnp.result_type(leaf).itemsize for leaf in jax.tree.leaves(tree)]


def as_one_operation(step: Callable[..., Result]) -> Callable[..., Result]:
    """Return a loop's step as one call that XLA does not inline, and so cannot split.

    It is for a step that reads and writes the long arrays itself, in its carry. Those cannot be cut
    into stretches.
    """
    if not SPLITS_LOOPS:
        return step
    call = getattr(xla_metadata, "xla_metadata_call")  # noqa: B009, as JAX 0.10 lacks it
    return call(step, xla_cpu_small_call="true", inlineable="false")
