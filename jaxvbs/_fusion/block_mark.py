"""For an accelerator: a scan in blocks of time as one operation of the jaxpr.

Traced as it is written, `time_blocks.scan_in_blocks` is three loops among many reshapes, in which
`block_plan` could not recognise a scan. So the sweep is traced with a `MarkedLoop`, which *marks*
each such scan: it binds one primitive, whose parameter holds the jaxprs of the step and its spans.
If the plan does not restate that primitive, it is compiled as `scan_in_blocks`.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Generic, NamedTuple, NoReturn, TypeVar

import jax
from jax.core import ShapedArray
from jax.extend.core import Jaxpr, Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array, PyTree, PyTreeDef

from .._core.time_blocks import Partition, Spans, scan_in_blocks
from .._core.time_loop import TimeLoop
from .._core.tracing import loops
from .._core.tracing.definitions import array_type
from .jaxprs import UnsuitedError

Operand = TypeVar("Operand")

blocks_p = Primitive("scan_in_blocks")
blocks_p.multiple_results = True


class ScanJaxprs(NamedTuple):
    """The step of a scan, and the functions of its `Spans`. Each takes and gives flat arrays."""

    step: Jaxpr
    extend: Jaxpr
    join: Jaxpr
    carry: Jaxpr


class ScanOperands(NamedTuple, Generic[Operand]):
    """The operands of a marked scan, in groups.

    Attributes:
        captured: For each of the `ScanJaxprs`, the arrays that it has closed over.
        empty: The leaves of the span of no steps.
        start: The leaves of the span that stands for the first carry.
        xs: The leaves of what is scanned.
    """

    captured: list[list[Operand]]
    empty: list[Operand]
    start: list[Operand]
    xs: list[Operand]


@dataclasses.dataclass(frozen=True, eq=False)
class Marked:
    """The parameter of the primitive: all that defines a scan in blocks, but for its arrays."""

    jaxprs: ScanJaxprs
    operand_structure: PyTreeDef
    partition: Partition
    reverse: bool

    @property
    def carried_count(self) -> int:
        """How many of the results are the last carry. The outputs follow them."""
        return len(self.jaxprs.carry.outvars)

    def grouped(self, operands: Sequence[Operand]) -> ScanOperands[Operand]:
        return jax.tree.unflatten(self.operand_structure, operands)


def marked_scan(
    f: loops.Step, spans: Spans, xs: PyTree, partition: Partition, *, reverse: bool
) -> tuple[PyTree, PyTree]:
    """Return what `scan_in_blocks` does, from a single operation that has no derivative."""
    row = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape[1:], leaf.dtype), xs)
    carry, carry_shapes = jax.make_jaxpr(spans.carry, return_shape=True)(spans.empty)
    step, result_shapes = jax.make_jaxpr(f, return_shape=True)(carry_shapes, row)
    extend = jax.make_jaxpr(spans.extend)(spans.empty, row)
    join = jax.make_jaxpr(spans.join)(spans.empty, spans.empty)

    groups = ScanOperands(
        captured=[list(traced.consts) for traced in (step, extend, join, carry)],
        empty=jax.tree.leaves(spans.empty),
        start=jax.tree.leaves(spans.start),
        xs=jax.tree.leaves(xs),
    )
    operands, operand_structure = jax.tree.flatten(groups)
    jaxprs = ScanJaxprs(step.jaxpr, extend.jaxpr, join.jaxpr, carry.jaxpr)
    results = blocks_p.bind(*operands, marked=Marked(jaxprs, operand_structure, partition, reverse))
    return jax.tree.unflatten(jax.tree.structure(result_shapes), results)


@jax.tree_util.register_static
class MarkedLoop(TimeLoop):
    """A loop over time whose every scan is one operation in the traced program.

    For a CPU's plan, that means a plain `lax.scan`, which is not cut into stretches.
    """

    marked = True
    _scan_in_turn = staticmethod(loops.scan)
    _scan_in_blocks = staticmethod(marked_scan)


def _run_on_arrays(*operands: Array, marked: Marked) -> list[Array]:
    """Return the primitive's results by `scan_in_blocks`, for wherever it is not restated."""
    captured, empty, start, xs = marked.grouped(operands)

    def as_function(jaxpr: Jaxpr, consts: list[Array]) -> Callable[..., list[Array]]:
        return lambda *arguments: jax.core.eval_jaxpr(jaxpr, consts, *jax.tree.leaves(arguments))

    flat_step, extend, join, carry_of = map(as_function, marked.jaxprs, captured)

    def step(carry: list[Array], row: list[Array]) -> tuple[list[Array], list[Array]]:
        results = flat_step(carry, row)
        return results[: marked.carried_count], results[marked.carried_count :]

    spans = Spans(empty, start, extend, join, carry_of)
    results = scan_in_blocks(step, spans, xs, marked.partition, reverse=marked.reverse)
    return jax.tree.leaves(results)


def _result_types(*_: ShapedArray, marked: Marked) -> list[ShapedArray]:
    step_types = [array_type(result) for result in marked.jaxprs.step.outvars]
    carry_types = step_types[: marked.carried_count]
    row_types = step_types[marked.carried_count :]
    output_types = [row.update(shape=(marked.partition.steps, *row.shape)) for row in row_types]
    return carry_types + output_types


def _batching_rule(
    operands: Sequence[Array], axes: Sequence[int | None], *, marked: Marked
) -> tuple[list[Array], list[int]]:
    run = functools.partial(_run_on_arrays, marked=marked)
    results = jax.vmap(run, tuple(axes))(*operands)
    return results, [0] * len(results)


def _jvp_rule(*_: object, marked: Marked) -> NoReturn:
    """A function that differentiates one of its own scans is not restated."""
    raise UnsuitedError


blocks_p.def_abstract_eval(_result_types)
ad.primitive_jvps[blocks_p] = _jvp_rule
batching.primitive_batchers[blocks_p] = _batching_rule
mlir.register_lowering(blocks_p, mlir.lower_fun(_run_on_arrays))
