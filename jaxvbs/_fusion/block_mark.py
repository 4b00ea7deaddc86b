"""A scan in blocks of time as one operation, so that `block_plan` finds it in a traced program."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, NoReturn, TypeVar

import jax
from jax.extend.core import Jaxpr, Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array, PyTree

from .._core.time_blocks import Partition, Spans, Step, scan_in_blocks
from .._core.time_loop import TimeLoop
from .._core.tracing import loops
from .expand import UnsuitedError

T = TypeVar("T")

blocks_p = Primitive("scan_in_blocks")
blocks_p.multiple_results = True


@dataclasses.dataclass(frozen=True, eq=False)
class Marked:
    """The parameter of the operation: the step and its spans, as functions of flat arrays.

    Attributes:
        functions: The jaxprs of the step, `extend`, `join` and `carry`.
        layout: Sorts the operands into what each of those has captured, the empty span, the start,
            and the inputs.
    """

    functions: tuple[Jaxpr, ...]
    layout: Any
    partition: Partition
    reverse: bool

    @property
    def carried(self) -> int:
        """How many of the results are the last carry. The outputs follow them."""
        return len(self.functions[-1].outvars)

    def sort(self, operands: Sequence[T]) -> tuple[list[list[T]], list[T], list[T], list[T]]:
        return jax.tree.unflatten(self.layout, operands)


def marked_scan(
    f: Step, spans: Spans, xs: PyTree, partition: Partition, *, reverse: bool
) -> tuple[PyTree, PyTree]:
    """`scan_in_blocks`, but with no derivative."""
    row = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[1:], x.dtype), xs)
    carry, one_carry = jax.make_jaxpr(spans.carry, return_shape=True)(spans.empty)
    step, outline = jax.make_jaxpr(f, return_shape=True)(one_carry, row)
    extend = jax.make_jaxpr(spans.extend)(spans.empty, row)
    join = jax.make_jaxpr(spans.join)(spans.empty, spans.empty)
    traced = step, extend, join, carry
    captured = [list(function.consts) for function in traced]
    operands, layout = jax.tree.flatten((captured, *map(jax.tree.leaves, (*spans[:2], xs))))
    marked = Marked(tuple(function.jaxpr for function in traced), layout, partition, reverse)
    return jax.tree.unflatten(jax.tree.structure(outline), blocks_p.bind(*operands, marked=marked))


@jax.tree_util.register_static
class MarkedLoop(TimeLoop):
    """A loop over time whose every scan is one operation in the traced program."""

    marked = True
    _scan_in_turn = staticmethod(loops.scan)
    _scan_in_blocks = staticmethod(marked_scan)


def _in_arrays(*operands: Array, marked: Marked) -> list[Array]:
    """What the operation does wherever it is not restated."""
    captured, empty, start, xs = marked.sort(operands)

    def as_function(jaxpr: Jaxpr, consts: list[Array]) -> Callable[..., list[Array]]:
        return lambda *arguments: jax.core.eval_jaxpr(jaxpr, consts, *jax.tree.leaves(arguments))

    step, *of_spans = map(as_function, marked.functions, captured)

    def f(carry: list[Array], x: list[Array]) -> tuple[list[Array], list[Array]]:
        results = step(carry, x)
        return results[: marked.carried], results[marked.carried :]

    spans = Spans(empty, start, *of_spans)
    return jax.tree.leaves(scan_in_blocks(f, spans, xs, marked.partition, reverse=marked.reverse))


@blocks_p.def_abstract_eval
def _result_types(*_: Any, marked: Marked) -> list:
    types: list = [variable.aval for variable in marked.functions[0].outvars]
    outputs = [x.update(shape=(marked.partition.steps, *x.shape)) for x in types[marked.carried :]]
    return types[: marked.carried] + outputs


def _batched(operands: list[Array], axes: tuple, *, marked: Marked) -> tuple[list, list]:
    in_arrays = functools.partial(_in_arrays, marked=marked)
    results = jax.vmap(in_arrays, tuple(axes))(*operands)
    return results, [0] * len(results)


def _with_slopes(*_: Any, marked: Marked) -> NoReturn:
    raise UnsuitedError


ad.primitive_jvps[blocks_p] = _with_slopes
batching.primitive_batchers[blocks_p] = _batched
mlir.register_lowering(blocks_p, mlir.lower_fun(_in_arrays))
