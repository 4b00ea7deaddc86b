"""A call that is only traced when its program is compiled, and so only once.

JAX traces all branches of `lax.platform_dependent`, and a function of `custom_vmap` both with and
without a batch. For a smoother each tracing takes seconds. Here a call is one operation that holds
a Python function. A transformation only wraps that function, and lowering runs it.
"""

import contextlib
import dataclasses
import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.core import ShapedArray
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array

from .device import tracing_for

Flat = Callable[..., Sequence[Array]]
Pullback = Callable[[list[Array], list[Array | None]], list[Array]]
Context = Callable[[], contextlib.AbstractContextManager]

deferred_p = Primitive("deferred")
deferred_p.multiple_results = True


@dataclasses.dataclass(frozen=True, eq=False)
class _Call:
    """The parameter of the operation. Its fields are the arguments of the functions below."""

    f: Flat
    types: tuple[ShapedArray, ...]
    context: Context
    vmap: Callable[[tuple[int | None, ...]], Flat] | None = None
    in_turn: bool = False
    unused_on_cpu: bool = False
    pullback: Pullback | None = None
    linear: int = 0  # with a pullback, the count of the last arguments, in which f is linear

    def then(self, f: Flat, types: Sequence[ShapedArray], *arrays: Array) -> list[Array]:
        """A call of another function, in the same context."""
        call = dataclasses.replace(self, f=f, types=tuple(types), vmap=None, pullback=None)
        return deferred_p.bind(*arrays, call=call)


def deferred(
    f: Flat,
    arrays: Sequence[Array],
    like: Sequence[jax.ShapeDtypeStruct],
    *,
    cpu: bool,
    vmap: Callable[[tuple[int | None, ...]], Flat] | None = None,
    in_turn: bool = False,
    unused_on_cpu: bool = False,
) -> list[Array]:
    """`f(*arrays)`. A derivative runs f twice, as what it could keep of the first run is unknown.

    Args:
        f: It must not capture a traced value.
        arrays: Its arguments.
        like: The shapes and dtypes of its results.
        cpu: Whether f is to be traced for a CPU.
        vmap: Given the batch axes of the arrays, a function in the place of `jax.vmap(f, axes)`.
        in_turn: Under `vmap`, take one series after another.
        unused_on_cpu: In a program for a CPU, give zeros, and never trace f.
    """
    call = _Call(f, _types(like), _context(cpu), vmap, in_turn, unused_on_cpu)
    return deferred_p.bind(*arrays, call=call)


def deferred_linear(
    pullback: Pullback,
    kept: Sequence[Array],
    tangents: Sequence[Array],
    like: Sequence[jax.ShapeDtypeStruct],
    f: Flat | None = None,
) -> list[Array]:
    """`f(*kept, *tangents)` on a CPU, for an f that is linear in the tangents.

    `pullback(kept, cotangents)` gives a cotangent for each tangent. It gets None for a zero. It is
    the transpose of f, which by default is found from it.
    """
    types, count = _types(like), len(kept)

    def transposed(*arrays: Array) -> Sequence[Array]:
        zeros = [jnp.zeros(x.shape, x.dtype) for x in types]
        _, transpose = jax.vjp(functools.partial(pullback, list(arrays[:count])), zeros)
        return transpose(list(arrays[count:]))[0]

    call = _Call(
        f or transposed,
        types,
        _context(True),
        in_turn=True,
        pullback=pullback,
        linear=len(tangents),
    )
    return deferred_p.bind(*kept, *tangents, call=call)


def _types(like: Sequence[Any]) -> tuple[ShapedArray, ...]:
    return tuple(ShapedArray(x.shape, x.dtype) for x in like)


def _context(cpu: bool) -> Context:
    x64 = jax.config.values["jax_enable_x64"]

    @contextlib.contextmanager
    def context() -> Iterator[None]:
        with tracing_for(cpu=cpu), jax.enable_x64(x64):
            yield

    return context


def _run(*arrays: Array, call: _Call) -> Sequence[Array]:
    with call.context():
        return call.f(*arrays)


def _run_on_cpu(*arrays: Array, call: _Call) -> Sequence[Array]:
    if call.unused_on_cpu:
        return [jnp.zeros(x.shape, x.dtype) for x in call.types]
    return _run(*arrays, call=call)


def _batched(arrays: Sequence[Array], axes: Sequence[int | None], *, call: _Call) -> tuple:
    size = next(x.shape[axis] for x, axis in zip(arrays, axes, strict=True) if axis is not None)
    types = [x.update(shape=(size, *x.shape)) for x in call.types]
    if call.pullback is not None:
        return _batched_linear(arrays, axes, size, dataclasses.replace(call, types=tuple(types)))
    mapped = _one_by_one if call.in_turn else jax.vmap
    f = call.vmap(tuple(axes)) if call.vmap else mapped(call.f, tuple(axes))
    return call.then(f, types, *arrays), [0] * len(types)


def _batched_linear(
    arrays: Sequence[Array], axes: Sequence[int | None], size: int, call: _Call
) -> tuple:
    """Each series gets its own tangents, so that the pullback too takes one at a time."""
    count, pullback = len(arrays) - call.linear, call.pullback
    assert pullback is not None
    pairs = zip(arrays[count:], axes[count:], strict=True)
    tangents = [batching.bdim_at_front(x, axis, size) for x, axis in pairs]

    def each_pullback(kept: list[Array], cotangents: list[Array | None]) -> list[Array]:
        def one(*arrays: Any) -> list[Array]:
            return pullback(list(arrays[:-1]), arrays[-1])

        return _one_by_one(one, (*axes[:count], 0))(*kept, cotangents)

    f = _one_by_one(call.f, (*axes[:count], *[0] * call.linear))
    call = dataclasses.replace(call, f=f, pullback=each_pullback)
    return deferred_p.bind(*arrays[:count], *tangents, call=call), [0] * len(call.types)


def _to_front(x: Any, axis: int | None) -> Any:
    return jnp.moveaxis(x, axis, 0) if axis else x


def _one_by_one(f: Callable[..., Any], axes: tuple[int | None, ...]) -> Callable[..., Any]:
    """`jax.vmap(f, axes)`, as a loop."""
    batched = [i for i, axis in enumerate(axes) if axis is not None]

    def mapped(*arguments: Any) -> Any:
        series = [_to_front(arguments[i], axes[i]) for i in batched]
        return lax.map(lambda one: f(*_replaced(arguments, batched, one)), series)

    return mapped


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
    if call.pullback is not None and min(linear) >= len(arrays) - call.linear:
        return _by_pullback(cotangents, arrays, wanted, call)

    def pulled_back(*both: Array) -> Sequence[Array]:
        f = _restricted(call.f, _replaced(blanks, given, both[: len(given)]), linear, wanted)
        return jax.linear_transpose(f, *types)(list(both[len(given) :]))

    operands = [arrays[i] for i in given] + [cotangents[i] for i in wanted]
    return _replaced(blanks, linear, call.then(pulled_back, types, *operands))


def _by_pullback(
    cotangents: Sequence[Any], arrays: Sequence[Any], wanted: list[int], call: _Call
) -> list:
    count, pullback = len(arrays) - call.linear, call.pullback
    assert pullback is not None

    def pulled_back(*both: Array) -> list[Array]:
        return pullback(
            list(both[:count]), _replaced([None] * len(cotangents), wanted, both[count:])
        )

    types = _types([x.aval if ad.is_undefined_primal(x) else x for x in arrays[count:]])
    results = call.then(pulled_back, types, *arrays[:count], *(cotangents[i] for i in wanted))
    pairs = zip(arrays[count:], results, strict=True)
    return [None] * count + [y if ad.is_undefined_primal(x) else None for x, y in pairs]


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
mlir.register_lowering(deferred_p, mlir.lower_fun(_run_on_cpu), platform="cpu")
batching.primitive_batchers[deferred_p] = _batched
ad.primitive_jvps[deferred_p] = _with_slopes
ad.primitive_transposes[deferred_p] = _transposed
