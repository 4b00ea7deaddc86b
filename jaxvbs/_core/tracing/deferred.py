"""A call that is only traced when its program is compiled, and so only once.

JAX traces all branches of `lax.platform_dependent`, and a function of `custom_vmap` both with and
without a batch. For a smoother each tracing takes seconds. Here a call is one primitive, whose
parameter holds a Python function and the types of its results. A transformation does not look
inside. It binds the primitive again, with the function wrapped:

    vmap          f  →  jax.vmap(f), or a loop over the batch
    jvp           f  →  f, and a second call for the tangents of `jax.jvp(f, ...)`
    transpose     f  →  jax.linear_transpose(f, ...), or a pullback that was given

The function runs when the primitive is lowered. An unused call is dropped before that.
"""

import contextlib
import dataclasses
import functools
from collections.abc import Callable, Iterator, Sequence
from typing import TypeAlias, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.core import ShapedArray
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array, PyTree

from .derivatives import batch_size
from .device import tracing_for

Old = TypeVar("Old")
New = TypeVar("New")

ArrayType: TypeAlias = jax.ShapeDtypeStruct | ShapedArray | Array
"""Whatever has an array's shape and dtype."""

FlatFunction: TypeAlias = Callable[..., Sequence[Array]]
"""A function of arrays that returns arrays, with no pytrees."""

Pullback: TypeAlias = Callable[[list[Array], list[Array | None]], list[Array]]
"""From the kept arrays and the results' cotangents (None for zero) to the tangents' ones."""

BatchAxes: TypeAlias = tuple[int | None, ...]
_Context: TypeAlias = Callable[[], contextlib.AbstractContextManager[None]]

deferred_p = Primitive("deferred")
deferred_p.multiple_results = True


@dataclasses.dataclass(frozen=True, eq=False)
class _Call:
    """The parameter of the primitive. `deferred` and `deferred_linear` explain the other fields.

    Attributes:
        context: Restores the settings under which f is to be traced.
        tangent_count: With a pullback, the number of f's last arguments in which it is linear.
    """

    f: FlatFunction
    result_types: tuple[ShapedArray, ...]
    context: _Context
    vmap: Callable[[BatchAxes], FlatFunction] | None = None
    in_turn: bool = False
    unused_on_cpu: bool = False
    pullback: Pullback | None = None
    tangent_count: int = 0

    def bind_transformed(
        self, f: FlatFunction, result_types: Sequence[ShapedArray], *arrays: Array
    ) -> list[Array]:
        """Return `f(*arrays)`, deferred with this call's settings but not its special rules."""
        call = dataclasses.replace(
            self, f=f, result_types=tuple(result_types), vmap=None, pullback=None
        )
        return deferred_p.bind(*arrays, call=call)


def deferred(
    f: FlatFunction,
    arrays: Sequence[Array],
    like: Sequence[ArrayType],
    *,
    cpu: bool,
    vmap: Callable[[BatchAxes], FlatFunction] | None = None,
    in_turn: bool = False,
    unused_on_cpu: bool = False,
) -> list[Array]:
    """Return `f(*arrays)`, but trace f only when the program is compiled.

    A derivative runs f twice, as it is unknown what it could keep of the first run.

    Args:
        f: The function. It must not capture a traced value.
        arrays: Its arguments.
        like: The shapes and dtypes of its results.
        cpu: Whether f is to be traced for a CPU.
        vmap: Given the batch axes of the arrays, a function in the place of `jax.vmap(f, axes)`.
        in_turn: Under `vmap`, take one series after another.
        unused_on_cpu: In a program for a CPU, give zeros, and never trace f.
    """
    call = _Call(f, _as_types(like), _current_context(cpu=cpu), vmap, in_turn, unused_on_cpu)
    return deferred_p.bind(*arrays, call=call)


def deferred_linear(
    pullback: Pullback,
    kept: Sequence[Array],
    tangents: Sequence[Array],
    like: Sequence[ArrayType],
    f: FlatFunction | None = None,
) -> list[Array]:
    """Return `f(*kept, *tangents)`, deferred for a CPU, for an f that is linear in the tangents.

    Args:
        pullback: The transpose of f. `pullback(kept, cotangents)` gives a cotangent for each
            tangent. It gets None for a cotangent that is zero.
        kept: The arguments in which f need not be linear.
        tangents: Those in which it is.
        like: The shapes and dtypes of its results.
        f: The function. By default it is found by transposing the pullback.
    """
    result_types = _as_types(like)
    kept_count = len(kept)

    def transposed_pullback(*arrays: Array) -> Sequence[Array]:
        # The pullback is linear, so its vector-Jacobian product at any point is its transpose.
        of_cotangents = functools.partial(pullback, list(arrays[:kept_count]))
        _, transpose = jax.vjp(of_cotangents, _zeros(result_types))
        (results,) = transpose(list(arrays[kept_count:]))
        return results

    call = _Call(
        f or transposed_pullback,
        result_types,
        _current_context(cpu=True),
        in_turn=True,
        pullback=pullback,
        tangent_count=len(tangents),
    )
    return deferred_p.bind(*kept, *tangents, call=call)


def _as_types(like: Sequence[ArrayType]) -> tuple[ShapedArray, ...]:
    return tuple(ShapedArray(array.shape, array.dtype) for array in like)


def _zeros(types: Sequence[ShapedArray]) -> list[Array]:
    return [jnp.zeros(aval.shape, aval.dtype) for aval in types]


def _current_context(*, cpu: bool) -> _Context:
    """Return a context for this kind of device and the present precision, which may not last."""
    has_x64 = jax.config.values["jax_enable_x64"]

    @contextlib.contextmanager
    def context() -> Iterator[None]:
        with tracing_for(cpu=cpu), jax.enable_x64(has_x64):
            yield

    return context


# Running


def _run(*arrays: Array, call: _Call) -> Sequence[Array]:
    with call.context():
        return call.f(*arrays)


def _run_on_cpu(*arrays: Array, call: _Call) -> Sequence[Array]:
    return _zeros(call.result_types) if call.unused_on_cpu else _run(*arrays, call=call)


# Batching


def _batching_rule(
    arrays: Sequence[Array], axes: Sequence[int | None], *, call: _Call
) -> tuple[list[Array], list[int]]:
    size = batch_size(arrays, axes)
    result_types = tuple(aval.update(shape=(size, *aval.shape)) for aval in call.result_types)
    result_axes = [0] * len(result_types)
    if call.pullback is not None:
        return _bind_batched_linear(arrays, tuple(axes), result_types, call), result_axes
    if call.vmap is not None:
        batched_f = call.vmap(tuple(axes))
    elif call.in_turn:
        batched_f = _one_by_one(call.f, tuple(axes))
    else:
        batched_f = jax.vmap(call.f, tuple(axes))
    return call.bind_transformed(batched_f, result_types, *arrays), result_axes


def _bind_batched_linear(
    arrays: Sequence[Array], axes: BatchAxes, result_types: tuple[ShapedArray, ...], call: _Call
) -> list[Array]:
    """Return the batched results of a call that has a pullback, from a call that still has one.

    A tangent that the series share is broadcast. Each series then has its own, so that the pullback
    too can take one series at a time.
    """
    pullback = call.pullback
    assert pullback is not None
    size = batch_size(arrays, axes)
    kept_count = len(arrays) - call.tangent_count
    kept_axes = axes[:kept_count]
    tangents = [
        batching.bdim_at_front(tangent, axis, size)
        for tangent, axis in zip(arrays[kept_count:], axes[kept_count:], strict=True)
    ]

    def pull_back_one_series(*kept_and_cotangents: PyTree) -> list[Array]:
        *kept, cotangents = kept_and_cotangents
        return pullback(kept, cotangents)

    def batched_pullback(kept: list[Array], cotangents: list[Array | None]) -> list[Array]:
        return _one_by_one(pull_back_one_series, (*kept_axes, 0))(*kept, cotangents)

    tangent_axes = (0,) * call.tangent_count
    batched_call = dataclasses.replace(
        call,
        f=_one_by_one(call.f, kept_axes + tangent_axes),
        result_types=result_types,
        pullback=batched_pullback,
    )
    return deferred_p.bind(*arrays[:kept_count], *tangents, call=batched_call)


def _one_by_one(f: Callable[..., PyTree], axes: BatchAxes) -> Callable[..., PyTree]:
    """Return `jax.vmap(f, axes)`, as a loop. An argument may be a pytree if its axis is 0."""
    batch_axes = {i: axis for i, axis in enumerate(axes) if axis is not None}

    def mapped(*arguments: PyTree) -> PyTree:
        def for_one_series(slices: list[PyTree]) -> PyTree:
            return f(*_replaced(arguments, list(batch_axes), slices))

        batch_first = [
            arguments[i] if axis == 0 else jnp.moveaxis(arguments[i], axis, 0)
            for i, axis in batch_axes.items()
        ]
        return lax.map(for_one_series, batch_first)

    return mapped


# Derivatives


def _jvp_rule(
    arrays: Sequence[Array], tangents: Sequence[Array | ad.Zero], *, call: _Call
) -> tuple[list[Array], list[Array | ad.Zero]]:
    """The tangents get a call of their own, which is linear and so can be transposed."""
    array_count = len(arrays)
    perturbed_inputs, nonzero_tangents = _nonzero(tangents)
    float_outputs = [
        i for i, aval in enumerate(call.result_types) if np.issubdtype(aval.dtype, np.floating)
    ]

    def push_forward(*arrays_and_tangents: Array) -> Sequence[Array]:
        primals = arrays_and_tangents[:array_count]
        f = _restricted(call.f, primals, perturbed_inputs, float_outputs)
        perturbed = [primals[i] for i in perturbed_inputs]
        _, output_tangents = jax.jvp(f, perturbed, list(arrays_and_tangents[array_count:]))
        return output_tangents

    float_types = [call.result_types[i] for i in float_outputs]
    float_tangents = call.bind_transformed(push_forward, float_types, *arrays, *nonzero_tangents)
    zeros = [ad.Zero(aval.to_tangent_aval()) for aval in call.result_types]
    results = deferred_p.bind(*arrays, call=call)
    return results, _replaced(zeros, float_outputs, float_tangents)


def _transpose_rule(
    cotangents: Sequence[Array | ad.Zero], *operands: Array | ad.UndefinedPrimal, call: _Call
) -> Sequence[Array | None]:
    """Return a cotangent for each undefined operand, in which the call is linear, and else None."""
    linear_inputs = [i for i, operand in enumerate(operands) if ad.is_undefined_primal(operand)]
    given_inputs = [i for i in range(len(operands)) if i not in linear_inputs]
    used_outputs, nonzero_cotangents = _nonzero(cotangents)
    blanks = [None] * len(operands)
    if not used_outputs:
        return blanks
    # The pullback serves only if every undefined operand is one of the tangents.
    if call.pullback is not None and min(linear_inputs) >= len(operands) - call.tangent_count:
        return _transpose_by_pullback(cotangents, operands, call)

    linear_types = [operand.aval for operand in operands if isinstance(operand, ad.UndefinedPrimal)]
    given_arrays = [operand for operand in operands if not isinstance(operand, ad.UndefinedPrimal)]
    given_count = len(given_arrays)

    def pull_back(*given_and_cotangents: Array) -> Sequence[Array]:
        arguments = _replaced(blanks, given_inputs, given_and_cotangents[:given_count])
        f = _restricted(call.f, arguments, linear_inputs, used_outputs)
        return jax.linear_transpose(f, *linear_types)(list(given_and_cotangents[given_count:]))

    pulled_back = call.bind_transformed(pull_back, linear_types, *given_arrays, *nonzero_cotangents)
    return _replaced(blanks, linear_inputs, pulled_back)


def _transpose_by_pullback(
    cotangents: Sequence[Array | ad.Zero],
    operands: Sequence[Array | ad.UndefinedPrimal],
    call: _Call,
) -> Sequence[Array | None]:
    """`_transpose_rule`, for a call that has a pullback and is given all its kept arrays."""
    pullback = call.pullback
    assert pullback is not None
    kept_count = len(operands) - call.tangent_count
    kept = cast(Sequence[Array], operands[:kept_count])
    tangents = operands[kept_count:]
    used_outputs, nonzero_cotangents = _nonzero(cotangents)
    blanks = [None] * len(cotangents)

    def pull_back(*kept_and_cotangents: Array) -> list[Array]:
        all_cotangents = _replaced(blanks, used_outputs, kept_and_cotangents[kept_count:])
        return pullback(list(kept_and_cotangents[:kept_count]), all_cotangents)

    tangent_types = _as_types(
        [
            tangent.aval if isinstance(tangent, ad.UndefinedPrimal) else tangent
            for tangent in tangents
        ]
    )
    pulled_back = call.bind_transformed(pull_back, tangent_types, *kept, *nonzero_cotangents)
    results: list[Array | None] = [None] * kept_count
    for tangent, cotangent in zip(tangents, pulled_back, strict=True):
        results.append(cotangent if ad.is_undefined_primal(tangent) else None)
    return results


def _nonzero(tangents: Sequence[Array | ad.Zero]) -> tuple[list[int], list[Array]]:
    """Return the positions of the tangents that are not known to be zero, and those tangents."""
    nonzero = {i: tangent for i, tangent in enumerate(tangents) if not isinstance(tangent, ad.Zero)}
    return list(nonzero), list(nonzero.values())


def _restricted(
    f: FlatFunction, arguments: Sequence[Array | None], inputs: list[int], outputs: list[int]
) -> Callable[..., list[Array]]:
    """Return these outputs of f as a function of these inputs. Its other arguments stay fixed."""

    def restricted(*chosen: Array) -> list[Array]:
        results = f(*_replaced(arguments, inputs, chosen))
        return [results[i] for i in outputs]

    return restricted


def _replaced(items: Sequence[Old], positions: list[int], new: Sequence[New]) -> list[Old | New]:
    """Return the items, with the new ones at these positions."""
    replacements = dict(zip(positions, new, strict=True))
    return [replacements.get(i, item) for i, item in enumerate(items)]


deferred_p.def_impl(_run)
deferred_p.def_abstract_eval(lambda *_, call: call.result_types)
mlir.register_lowering(deferred_p, mlir.lower_fun(_run))
mlir.register_lowering(deferred_p, mlir.lower_fun(_run_on_cpu), platform="cpu")
batching.primitive_batchers[deferred_p] = _batching_rule
ad.primitive_jvps[deferred_p] = _jvp_rule
ad.primitive_transposes[deferred_p] = _transpose_rule
