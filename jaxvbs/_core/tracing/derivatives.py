"""Derivative rules that hold under `vmap`, in whichever order it comes with `grad`."""

from collections.abc import Callable
from typing import TypeVar

import equinox as eqx
import jax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array, PyTree

T = TypeVar("T")


def with_derivative_of(plain: Callable[..., T], quick: Callable[..., T]) -> Callable[..., T]:
    """`quick`, whose derivatives are those of `plain`, another form of the same function."""
    return with_rule(quick, lambda primals, tangents: eqx.filter_jvp(plain, primals, tangents))


def with_rule(f: Callable[..., T], jvp: Callable[[tuple, tuple], tuple[T, T]]) -> Callable[..., T]:
    """`equinox.filter_custom_jvp`.

    Under `vmap`, JAX takes it that f and its rule have their batch axes in the same places. So
    every result of both gets one, as its first axis, if any input has one.
    """
    function = eqx.filter_custom_jvp(lambda *inputs: _batched_like(inputs, f(*inputs)))

    @function.def_jvp
    def _(primals: tuple, tangents: tuple) -> tuple[T, T]:
        results, slopes = jvp(primals, tangents)
        return _batched_like(primals, results), slopes

    return function


_align_p = Primitive("batched_like")
"""Its first operand. Under `vmap` that gets a leading batch axis if any other operand has one."""


def _batched_like(inputs: PyTree, results: PyTree) -> PyTree:
    witness = _align_p.bind(False, *filter(eqx.is_array, jax.tree.leaves(inputs)))
    return jax.tree.map(lambda x: _align_p.bind(x, witness), results)


def _batched(arrays: list[Array], axes: list[int | None]) -> tuple[Array, int]:
    size = next(x.shape[axis] for x, axis in zip(arrays, axes, strict=True) if axis is not None)
    first = batching.bdim_at_front(arrays[0], axes[0], size)
    return _align_p.bind(first, *arrays[1:]), 0


def _with_slope(arrays: list[Array], tangents: list) -> tuple:
    return _align_p.bind(*arrays), tangents[0]


_align_p.def_impl(lambda x, *_: x)
_align_p.def_abstract_eval(lambda x, *_: x)
mlir.register_lowering(_align_p, lambda _, x, *others: [x])
batching.primitive_batchers[_align_p] = _batched
ad.primitive_jvps[_align_p] = _with_slope
