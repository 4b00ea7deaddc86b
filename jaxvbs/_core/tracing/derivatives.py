"""Derivative rules that hold under `vmap`, in whichever order it comes with `grad`.

Under `vmap`, JAX batches a `custom_jvp` function and its rule separately, and assumes that their
results have their batch axes in the same places. Two forms of one computation need not agree on
that: one may put the axis elsewhere, or give a result no batch axis at all. So here every result of
both gets a batch axis, as its first, whenever any input has one.
"""

from collections.abc import Callable, Sequence
from typing import TypeAlias, TypeVar

import equinox as eqx
import jax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array, PyTree

Result = TypeVar("Result")

Arguments: TypeAlias = tuple[PyTree, ...]


def with_derivative_of(
    plain: Callable[..., Result], quick: Callable[..., Result]
) -> Callable[..., Result]:
    """Return `quick`, with the derivatives of `plain`, another form of the same function."""
    return with_rule(quick, lambda primals, tangents: eqx.filter_jvp(plain, primals, tangents))


def with_rule(
    f: Callable[..., Result], jvp: Callable[[Arguments, Arguments], tuple[Result, Result]]
) -> Callable[..., Result]:
    """Return f with a derivative rule, as `equinox.filter_custom_jvp` does, but safe under `vmap`.

    `jvp(primals, tangents)` returns f's results and their tangents. A tangent that is zero is None.
    """
    function = eqx.filter_custom_jvp(lambda *inputs: _batched_like(inputs, f(*inputs)))

    @function.def_jvp
    def _(primals: Arguments, tangents: Arguments) -> tuple[Result, Result]:
        results, result_tangents = jvp(primals, tangents)
        return _batched_like(primals, results), result_tangents

    return function


_batched_like_p = Primitive("batched_like")
"""Returns its first operand. Under `vmap` that gets a leading batch axis if any operand has one."""


def _batched_like(inputs: PyTree, results: PyTree) -> PyTree:
    """Return the results. Under `vmap`, each has a leading batch axis if any input is batched."""
    input_arrays = [leaf for leaf in jax.tree.leaves(inputs) if eqx.is_array(leaf)]
    # One scalar that is batched if any input is, so that no result needs them all as operands.
    witness = _batched_like_p.bind(False, *input_arrays)
    return jax.tree.map(lambda result: _batched_like_p.bind(result, witness), results)


def batch_size(arrays: Sequence[Array], axes: Sequence[int | None]) -> int:
    """Return the length of the batch axis, for the arguments of a primitive's batching rule."""
    pairs = zip(arrays, axes, strict=True)
    return next(array.shape[axis] for array, axis in pairs if axis is not None)


def _batching_rule(operands: Sequence[Array], axes: Sequence[int | None]) -> tuple[Array, int]:
    first = batching.bdim_at_front(operands[0], axes[0], batch_size(operands, axes))
    return _batched_like_p.bind(first, *operands[1:]), 0


def _jvp_rule(
    operands: Sequence[Array], tangents: Sequence[Array | ad.Zero]
) -> tuple[Array, Array | ad.Zero]:
    return _batched_like_p.bind(*operands), tangents[0]


_batched_like_p.def_impl(lambda first, *others: first)
_batched_like_p.def_abstract_eval(lambda first, *others: first)
mlir.register_lowering(_batched_like_p, lambda context, first, *others: [first])
batching.primitive_batchers[_batched_like_p] = _batching_rule
ad.primitive_jvps[_batched_like_p] = _jvp_rule
