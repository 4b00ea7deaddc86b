"""Loops over a long series that XLA still compiles as one kernel for a CPU.

From JAX 0.12.2 on, it gives that up if two independent operations of a step each touch arrays of
256 KiB, in the hope of running them on two cores. A step that reads one row of a long array counts
as touching all of it. The loop then takes up to a hundred times as long. There are two ways out:
to keep the arrays small, or to make the step a single operation.
"""

import functools
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental import xla_metadata
from jaxtyping import Array, PyTree

from . import loops
from .device import on_cpu

Step = Callable[[PyTree, PyTree], tuple[PyTree, PyTree]]

SPLITS_LOOPS = jax.__version_info__ >= (0, 12, 2)

MOST_BYTES = 2**17
"""Of the arrays that one operation touches: half of the limit, as `vmap` may add to them."""

SHORTEST = 16
"""The steps of a stretch. If fewer fit, each takes far longer than launching its kernels does."""


def long_scan(f: Step, init: PyTree, xs: PyTree, *, reverse: bool = False) -> tuple[PyTree, PyTree]:
    """`lax.scan`. Where XLA needs it, an outer scan hands it short stretches of the series."""
    steps = len(jax.tree.leaves(xs)[0])
    # To find the outputs' sizes takes time. They are seldom over twice the rest.
    is_small = 2 * (sum(_sizes(xs)) + steps * sum(_sizes(init))) < MOST_BYTES
    if not (SPLITS_LOOPS and on_cpu()) or is_small:
        return loops.scan(f, init, xs, reverse=reverse)
    f = jax.jit(f)  # so that it is traced once
    length = _longest_stretch(f, init, xs)
    if not SHORTEST <= length < steps:
        return loops.scan(f, init, xs, reverse=reverse)
    filling = -steps % length

    def cut(x: Array) -> Array:
        """The filling repeats the last step, so that whatever is computed from it stays finite."""
        x = jnp.concatenate([x, jnp.broadcast_to(x[-1:], (filling, *x.shape[1:]))])
        return x.reshape(len(x) // length, length, *x.shape[1:])

    def step(carry: PyTree, inputs: tuple[PyTree, Array | None]) -> tuple[PyTree, PyTree]:
        x, is_real = inputs
        following, output = f(carry, x)
        if is_real is not None:
            following = jax.tree.map(functools.partial(jnp.where, is_real), following, carry)
        return following, output

    is_real = (np.arange(steps + filling) < steps).reshape(-1, length) if filling else None
    through_stretch = functools.partial(loops.scan, step, reverse=reverse)
    stretches = jax.tree.map(cut, xs), is_real
    last, outputs = loops.scan(through_stretch, init, stretches, reverse=reverse)
    return last, jax.tree.map(lambda x: x.reshape(steps + filling, *x.shape[2:])[:steps], outputs)


def _longest_stretch(f: Step, init: PyTree, xs: PyTree) -> int:
    """A power of two. An operation may read all inputs, and both reads and writes one output.

    The outputs that a derivative adds are about as large as the carry.
    """
    row = jax.eval_shape(lambda: jax.tree.map(lambda x: jnp.sum(x, axis=0, dtype=x.dtype), xs))
    step_bytes = sum(_sizes(row)) + 2 * max([1, *_sizes(jax.eval_shape(f, init, row))])
    return 2 ** math.floor(math.log2(max(MOST_BYTES / step_bytes, 1)))


def _sizes(tree: PyTree) -> list[int]:
    """Of each array, in bytes."""
    return [np.size(x) * jnp.result_type(x).itemsize for x in jax.tree.leaves(tree)]


def as_one_operation(step: Callable[..., PyTree]) -> Callable[..., PyTree]:
    """For a loop's step that reads and writes the long arrays itself, in its carry."""
    if not SPLITS_LOOPS:
        return step
    call = getattr(xla_metadata, "xla_metadata_call")  # noqa: B009, as JAX 0.10 lacks it
    return call(step, xla_cpu_small_call="true", inlineable="false")
