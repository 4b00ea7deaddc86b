"""A call that is only traced when its program is compiled, and so only once.

JAX traces all branches of `lax.platform_dependent`, and a function of `custom_vmap` both with and
without a batch. For a smoother each tracing takes seconds. Here a call is one operation that holds
a Python function. A transformation only wraps that function, and lowering runs it.
"""

import contextlib
import dataclasses
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import numpy as np
from jax.core import ShapedArray
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array

from .device import tracing_for

Flat = Callable[..., Sequence[Array]]
Context = Callable[[], contextlib.AbstractContextManager]

deferred_p = Primitive("deferred")
deferred_p.multiple_results = True


@dataclasses.dataclass(frozen=True, eq=False)
class _Call:
    """The parameter of the operation. Its fields are the arguments of `deferred`."""

    f: Flat
    types: tuple[ShapedArray, ...]
    context: Context
    vmap: Callable[[tuple[int | None, ...]], Flat] | None

    def then(self, f: Flat, types: Sequence[ShapedArray], *arrays: Array) -> list[Array]:
        """A call of another function, in the same context."""
        return deferred_p.bind(*arrays, call=_Call(f, tuple(types), self.context, None))


def deferred(
    f: Flat,
    arrays: Sequence[Array],
    like: Sequence[jax.ShapeDtypeStruct],
    *,
    cpu: bool,
    vmap: Callable[[tuple[int | None, ...]], Flat] | None = None,
) -> list[Array]:
    """`f(*arrays)`. A derivative runs f twice, as what it could keep of the first run is unknown.

    Args:
        f: It must not capture a traced value.
        arrays: Its arguments.
        like: The shapes and dtypes of its results.
        cpu: Whether f is to be traced for a CPU.
        vmap: Given the batch axes of the arrays, a function in the place of `jax.vmap(f, axes)`.
    """
    x64 = jax.config.values["jax_enable_x64"]

    @contextlib.contextmanager
    def context() -> Iterator[None]:
        with tracing_for(cpu=cpu), jax.enable_x64(x64):
            yield

    types = tuple(ShapedArray(x.shape, x.dtype) for x in like)
    return deferred_p.bind(*arrays, call=_Call(f, types, context, vmap))


def _run(*arrays: Array, call: _Call) -> Sequence[Array]:
    with call.context():
        return call.f(*arrays)


def _batched(arrays: Sequence[Array], axes: Sequence[int | None], *, call: _Call) -> tuple:
    size = next(x.shape[axis] for x, axis in zip(arrays, axes, strict=True) if axis is not None)
    types = [x.update(shape=(size, *x.shape)) for x in call.types]
    f = call.vmap(tuple(axes)) if call.vmap else jax.vmap(call.f, tuple(axes))
    return call.then(f, types, *arrays), [0] * len(types)


def _with_slopes(arrays: Sequence[Array], tangents: Sequence[Any], *, call: _Call) -> tuple:
    moving = [i for i, tangent in enumerate(tangents) if not isinstance(tangent, ad.Zero)]
    real = [i for i, x in enumerate(call.types) if np.issubdtype(x.dtype, np.floating)]
    count = len(arrays)

    def slopes(*both: Array) -> Sequence[Array]:
        f = _restricted(call.f, both[:count], moving, real)
        return jax.jvp(f, [both[i] for i in moving], list(both[count:]))[1]

    types = [call.types[i] for i in real]
    changes = call.then(slopes, types, *arrays, *(tangents[i] for i in moving))
    nothing = [ad.Zero(x.to_tangent_aval()) for x in call.types]
    return deferred_p.bind(*arrays, call=call), _replaced(nothing, real, changes)


def _transposed(cotangents: Sequence[Any], *arrays: Any, call: _Call) -> list:
    """Of a call that is linear in the arrays that are not given."""
    linear = [i for i, x in enumerate(arrays) if ad.is_undefined_primal(x)]
    given = [i for i in range(len(arrays)) if i not in linear]
    wanted = [i for i, cotangent in enumerate(cotangents) if not isinstance(cotangent, ad.Zero)]
    types, blanks = [arrays[i].aval for i in linear], [None] * len(arrays)
    if not wanted:
        return blanks

    def pulled_back(*both: Array) -> Sequence[Array]:
        f = _restricted(call.f, _replaced(blanks, given, both[: len(given)]), linear, wanted)
        return jax.linear_transpose(f, *types)(list(both[len(given) :]))

    operands = [arrays[i] for i in given] + [cotangents[i] for i in wanted]
    return _replaced(blanks, linear, call.then(pulled_back, types, *operands))


def _restricted(
    f: Flat, arrays: Sequence[Any], inputs: list[int], outputs: list[int]
) -> Callable[..., list[Array]]:
    """These outputs of f, as a function of these inputs."""

    def restricted(*chosen: Array) -> list[Array]:
        results = f(*_replaced(arrays, inputs, chosen))
        return [results[i] for i in outputs]

    return restricted


def _replaced(items: Sequence[Any], places: list[int], new: Sequence[Any]) -> list:
    changes = dict(zip(places, new, strict=True))
    return [changes.get(i, item) for i, item in enumerate(items)]


deferred_p.def_impl(_run)
deferred_p.def_abstract_eval(lambda *_, call: call.types)
mlir.register_lowering(deferred_p, mlir.lower_fun(_run))
batching.primitive_batchers[deferred_p] = _batched
ad.primitive_jvps[deferred_p] = _with_slopes
ad.primitive_transposes[deferred_p] = _transposed
