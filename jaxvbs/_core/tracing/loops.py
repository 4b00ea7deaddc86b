"""`lax`'s loops, such that they also run inside a user's `shard_map`.

There a carry's type says over which mesh axes it varies, and one that starts from a constant must
be told so. Elsewhere these are `lax`'s own.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import lax

from .device import on_cpu


def scan(f: Callable[[Any, Any], tuple], init: Any, xs: Any = None, **options: Any) -> tuple:
    def step(carry: Any) -> Any:
        return f(carry, jax.tree.map(lambda leaf: leaf.sum(axis=0, dtype=leaf.dtype), xs))[0]

    return lax.scan(f, _varying(step, init), xs, **options)


def while_loop(unfinished: Callable[[Any], Any], step: Callable[[Any], Any], init: Any) -> Any:
    return lax.while_loop(unfinished, step, _varying(step, init))


def fori_loop(count: Any, step: Callable[[Any, Any], Any], init: Any) -> Any:
    return lax.fori_loop(0, count, step, _varying(lambda carry: step(0, carry), init))


def last_two(count: int, step: Callable[[Any], Any], init: Any, view: Callable[[Any], Any]) -> Any:
    """The `view` of the carry before the last of so many steps, and after it, stacked.

    The step is compiled once, and no turn keeps a copy. It has no reverse derivative.
    """

    def stage(carry: Any, turns: Any) -> tuple[Any, Any]:
        carry = fori_loop(turns, lambda _, carry: step(carry), carry)
        return carry, view(carry)

    return scan(stage, init, np.array([count - 1, 1], np.int32))[1]


def as_one_kernel(f: Callable[..., Any]) -> Callable[..., Any]:
    """`f`, in a loop of one turn. On a CPU that is one kernel, where `f` alone would be many."""
    f = jax.jit(f)

    @jax.custom_jvp
    def looped(*inputs: Any) -> Any:
        def turn(carry: tuple) -> tuple:
            # What does not depend on the carry would be moved out of the loop.
            return np.False_, carry[1], f(*carry[1])

        blank = jax.tree.map(lambda x: np.zeros(x.shape, x.dtype), jax.eval_shape(f, *inputs))
        start = lax.optimization_barrier(np.True_), inputs, blank
        return while_loop(lambda carry: carry[0], turn, start)[2]

    looped.defjvp(functools.partial(jax.jvp, f))
    return looped if on_cpu() else f


def _varying(step: Callable[[Any], Any], init: Any) -> Any:
    """`init`, varying over every axis that any of it, or of what a step returns, varies over."""
    if not tracks_varying():
        return init
    types = [*jax.make_jaxpr(step)(init).out_avals, *map(jax.typeof, jax.tree.leaves(init))]
    axes = frozenset().union(*map(_axes, types))
    return jax.tree.map(
        lambda x: lax.pcast(x, tuple(axes - _axes(jax.typeof(x))), to="varying"), init
    )


def tracks_varying() -> bool:
    """Whether types say over which mesh axes they vary.

    A `shard_map` may not ask for it. To trace each nested loop twice would then be a waste.
    """
    manual = jax.sharding.get_abstract_mesh().manual_axes
    probe = functools.partial(lax.pcast, 0, manual, to="varying")
    return bool(manual and _axes(*jax.make_jaxpr(probe)().out_avals))


def _axes(type_: Any) -> frozenset:
    return type_.manual_axis_type.varying
