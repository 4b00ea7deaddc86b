"""The time axis of a traced array, and which operations treat each step on its own.

A jaxpr does not say which axis is time. So an axis is taken for time if it has the series' length
T. That guess may be wrong: the axis may count T sensors, or have come about by a slice or a
padding. A wrong guess does no harm, as an operation is restated only if `acts_step_by_step` shows
that it treats each position along that axis on its own.
"""

import dataclasses
import math
from collections.abc import Sequence

import jax.numpy as jnp
from jax.core import ShapedArray
from jax.extend.core import JaxprEqn
from jaxtyping import Array, ArrayLike

from .expand import ELEMENTWISE, Entries

_MAY_SHIFT_STEPS = {"slice", "pad", "concatenate", "split", "rev"}
"""The primitives, besides `reshape`, that can move elements along an axis."""


@dataclasses.dataclass(eq=False)
class TracedArray:
    """An array of the traced program, as either kind of plan sees it.

    Attributes:
        aval: Its shape and dtype.
        time_axis: The axis that is taken for time. None if the array is the same at all steps.
        entries: Its expressions, in the shape `step_shape`. None if it has none, or none yet.
    """

    aval: ShapedArray
    time_axis: int | None
    entries: Entries | None = None

    @property
    def is_timed(self) -> bool:
        return self.time_axis is not None

    @property
    def step_shape(self) -> tuple[int, ...]:
        """The array's shape, with a length of one for time."""
        return tuple(1 if axis == self.time_axis else n for axis, n in enumerate(self.aval.shape))

    @property
    def shape_without_time(self) -> tuple[int, ...]:
        return tuple(n for axis, n in enumerate(self.aval.shape) if axis != self.time_axis)

    def with_time_first(self, array: ArrayLike) -> Array:
        """Return the values of a timed array, with the time axis moved to the front."""
        assert self.time_axis is not None
        return jnp.moveaxis(array, self.time_axis, 0)

    def with_time_in_place(self, array: ArrayLike) -> Array:
        """The inverse of `with_time_first`."""
        assert self.time_axis is not None
        return jnp.moveaxis(array, 0, self.time_axis)


def acts_step_by_step(
    equation: JaxprEqn, operands: Sequence[TracedArray], results: Sequence[TracedArray]
) -> bool:
    """Whether step k of the results depends on step k of the operands alone.

    Only then can one step's entries stand for all steps. For x of shape (T, 2), it holds for
    `2 * x`, `x.T` and `x[:, :1]`, but not for `x[::-1]` or `x.sum(axis=0)`. The answer counts only
    for a primitive that has a rule in `expand`.
    """
    name = equation.primitive.name
    if not all(result.is_timed for result in results):
        return not any(array.is_timed for array in (*operands, *results))
    if name in ELEMENTWISE or name == "broadcast_in_dim":
        return True

    moved = operands[:1] if name == "pad" else operands  # A pad's second operand is the filling.
    if not moved or not all(operand.is_timed for operand in moved):
        return False
    arrays = [*moved, *results]
    if name == "reshape":
        # Each element keeps its step if the axes before time hold as many elements as they did.
        sizes_before_time = {math.prod(array.aval.shape[: array.time_axis]) for array in arrays}
        return len(sizes_before_time) == 1 and equation.params["dimensions"] is None
    if name not in _MAY_SHIFT_STEPS:
        return True  # Such as `transpose`: an axis that it keeps at all, it keeps as it is.

    time_axes = {array.time_axis for array in arrays}
    if len(time_axes) > 1:
        return False
    (time_axis,) = time_axes
    if name == "pad":
        return not any(equation.params["padding_config"][time_axis])
    if name == "rev":
        return time_axis not in equation.params["dimensions"]
    return True  # A slice, a split or a concatenation along time would have changed its length.
