"""`lax`'s loops, such that they also run inside a user's `shard_map`, and two loops built on them.

Inside a `shard_map`, an array's type says over which mesh axes it varies, and a loop's carry must
keep its type. A carry that starts from a constant varies over none, until a step mixes it with the
data. So these loops first cast the carry to the type that it will have. Elsewhere they are `lax`'s.
"""

import functools
from collections.abc import Callable, Hashable
from typing import TypeAlias, TypeVar, cast

import jax
import numpy as np
from jax import lax
from jax.core import AbstractValue, ShapedArray
from jaxtyping import Array, ArrayLike, Int, PyTree

from .device import on_cpu

Result = TypeVar("Result")

Step: TypeAlias = Callable[[PyTree, PyTree], tuple[PyTree, PyTree]]
"""The body of a scan: from the carry and a row of the inputs to the next carry and an output."""


def scan(
    f: Step,
    init: PyTree,
    xs: PyTree = None,
    *,
    length: int | None = None,
    reverse: bool = False,
    unroll: int | bool = 1,
) -> tuple[PyTree, PyTree]:
    """`lax.scan`."""

    def trial_step(carry: PyTree) -> PyTree:
        # Only the types count. A sum has those of a row, and exists even if there are no rows.
        row = jax.tree.map(lambda leaf: leaf.sum(axis=0, dtype=leaf.dtype), xs)
        return f(carry, row)[0]

    start = _cast_to_varying(trial_step, init)
    return lax.scan(f, start, xs, length=length, reverse=reverse, unroll=unroll)


def while_loop(
    unfinished: Callable[[PyTree], ArrayLike], step: Callable[[PyTree], PyTree], init: PyTree
) -> PyTree:
    """`lax.while_loop`."""
    return lax.while_loop(unfinished, step, _cast_to_varying(step, init))


def fori_loop(
    count: int | Int[Array, ""], step: Callable[[PyTree, PyTree], PyTree], init: PyTree
) -> PyTree:
    """`lax.fori_loop`, from zero."""
    start = _cast_to_varying(lambda carry: step(0, carry), init)
    return lax.fori_loop(0, count, step, start)


def last_two(
    count: int, step: Callable[[PyTree], PyTree], init: PyTree, view: Callable[[PyTree], PyTree]
) -> PyTree:
    """Return `view(carry)` before the last of `count` steps, and after it, stacked.

    An outer scan runs the same inner loop twice, for `count - 1` steps and then for one. So the
    step is compiled once, and no turn keeps a copy of the carry. The inner loop's length is traced,
    so there is no reverse derivative.
    """

    def stage(carry: PyTree, turns: Int[Array, ""]) -> tuple[PyTree, PyTree]:
        advanced = fori_loop(turns, lambda _, carry: step(carry), carry)
        return advanced, view(advanced)

    _, views = scan(stage, init, np.array([count - 1, 1], np.int32))
    return views


def as_one_kernel(f: Callable[..., Result]) -> Callable[..., Result]:
    """Return f, wrapped in a loop of one turn if it is for a CPU.

    XLA compiles a small loop into one CPU kernel, where f alone would be many. A barrier hides that
    there is only one turn, so that the loop is not removed. Derivatives are those of f.
    """
    jitted = jax.jit(f)

    @jax.custom_jvp
    def looped(*inputs: PyTree) -> Result:
        def turn(carry: tuple[Array, PyTree, Result]) -> tuple[np.bool_, PyTree, Result]:
            # The inputs are carried, as what does not depend on the carry would leave the loop.
            _, carried_inputs, _ = carry
            return np.False_, carried_inputs, jitted(*carried_inputs)

        result_types = jax.eval_shape(jitted, *inputs)
        blank = jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), result_types)
        is_unfinished = lax.optimization_barrier(np.True_)
        _, _, result = while_loop(lambda carry: carry[0], turn, (is_unfinished, inputs, blank))
        return result

    looped.defjvp(functools.partial(jax.jvp, jitted))
    return looped if on_cpu() else jitted


def tracks_varying() -> bool:
    """Whether types say over which mesh axes they vary.

    They do only inside a `shard_map`, and not if it has `check_vma=False`. To trace each nested
    loop twice would then be a waste. So a constant is cast to varying, to see if its type shows it.
    """
    manual_axes = jax.sharding.get_abstract_mesh().manual_axes
    if not manual_axes:
        return False
    probe = functools.partial(lax.pcast, 0, manual_axes, to="varying")
    (probe_type,) = jax.make_jaxpr(probe)().out_avals
    return bool(_varying_axes(probe_type))


def _cast_to_varying(step: Callable[[PyTree], PyTree], init: PyTree) -> PyTree:
    """Return `init`, varying over every mesh axis that any leaf of it or of `step(init)` does."""
    if not tracks_varying():
        return init
    types = [*jax.make_jaxpr(step)(init).out_avals, *map(jax.typeof, jax.tree.leaves(init))]
    axes = frozenset[Hashable]().union(*map(_varying_axes, types))

    def cast_leaf(leaf: ArrayLike) -> Array:
        missing_axes = axes - _varying_axes(jax.typeof(leaf))
        return lax.pcast(leaf, tuple(missing_axes), to="varying")

    return jax.tree.map(cast_leaf, init)


def _varying_axes(aval: AbstractValue) -> frozenset[Hashable]:
    return cast(ShapedArray, aval).manual_axis_type.varying
