"""Which program serves a call of `smooth` or `smooth_batch`.

All routes estimate the same posterior, except `POOLED`, which the user asks for. They differ in
the time to compile, the time to run and the memory. `choose_route` decides, and `smooth.py` and
`batch.py` run what it has chosen. `forms.py` then fits that program to the kind of device.
"""

import enum
from collections.abc import Sequence
from typing import NamedTuple

from jaxtyping import ArrayLike

from .._core import Inputs, Model, checks, follows_paper
from .._core.tracing.device import on_cpu
from .common_covariances import shares_covariances
from .devices import devices_for
from .padding import can_pad, padded_length
from .placement import for_devices, where_placed
from .sequential import mesh_of

MOST_FOR_ONE_PROGRAM = 2**20
"""The entries of the state covariances, T nx², above which a direct call on a CPU saves memory.

That takes two programs in the place of one, which is not worth it for a small series.
"""


class Route(enum.Enum):
    """A way to run a call. A call is *direct* if it is under no `jit`, `vmap`, `grad` or `jvp`."""

    # For one series or for a batch.

    TRACED = enum.auto()
    """The call is under a transformation, or it is for one series on a mesh with explicit axes.

    The values may be unknown, and so may the device. So the length stays as it is, bad values go
    to the status, and the program has a form for each kind of device.
    """

    TRACED_WITH_LAZY_DERIVATIVE = enum.auto()
    """`TRACED`, for the paper's method on a CPU, with no mesh and with the steps taken in turn.

    The result comes from the same program. A derivative comes from another, which traces and
    compiles only the outputs that the loss reads.
    """

    # For a direct call of `smooth`.

    PADDED = enum.auto()
    """The usual route: the series is padded to one of a few lengths, which share their programs."""

    UNPADDED = enum.auto()
    """The series needs no padding or allows none (see `can_pad`), or its padded run overflowed."""

    LARGE_PADDED = enum.auto()
    """`PADDED`, on a CPU and above `MOST_FOR_ONE_PROGRAM` entries once it is padded.

    The sweeps and the last pass are two programs, so that the sweeps free their memory before the
    outputs take theirs.
    """

    LARGE_UNPADDED = enum.auto()
    """`UNPADDED`, on a CPU and above `MOST_FOR_ONE_PROGRAM` entries: two programs likewise."""

    # For `smooth_batch`.

    POOLED = enum.auto()
    """The user has asked to `share` a noise, in a direct call or a traced one.

    Each sweep then needs all series, so they run at once, on one device.
    """

    COMMON_COVARIANCES = enum.auto()
    """A direct call on a CPU, with one linear model, known noise and the same gaps in all series.

    The covariances do not depend on the values of y, so the series need not each compute them. A
    call that sets `chunk_size`, or asks for blocks of time, takes `CHUNKS`, which obeys those.
    """

    CHUNKS = enum.auto()
    """Any other direct call. The series run in chunks that fit the memory, on all its devices."""

    @property
    def is_traced(self) -> bool:
        return self in (Route.TRACED, Route.TRACED_WITH_LAZY_DERIVATIVE)


class BatchRequest(NamedTuple):
    """What `smooth_batch` was asked for, beyond its `Inputs`."""

    share: tuple[str, ...]  # the names of the noises that are learned from all series
    has_model_for_each: bool
    chunk_size: int | None
    # The model and y as the user gave them, on the devices where the user put them.
    arguments: tuple[Model | Sequence[Model], ArrayLike]


def choose_route(
    inputs: Inputs,
    parallel: bool | None,
    batch: BatchRequest | None = None,
    *,
    may_pad: bool = True,
) -> Route:
    """Return the route of a call whose inputs have been checked. `batch` is None for `smooth`.

    Every direct call pays for these tests, so each is made only if the answer depends on it.
    """
    if batch is not None and batch.share:
        return Route.POOLED

    if checks.is_transformed(inputs) or (batch is None and mesh_of(inputs).explicit_axes):
        is_in_turn_on_cpu = on_cpu() and not parallel and mesh_of(inputs).empty
        if is_in_turn_on_cpu and follows_paper(inputs.model):
            return Route.TRACED_WITH_LAZY_DERIVATIVE
        return Route.TRACED

    if batch is not None:
        if batch.has_model_for_each or parallel or batch.chunk_size is not None:
            return Route.CHUNKS
        with for_devices(devices_for(batch.arguments)):
            if on_cpu() and shares_covariances(inputs.model, inputs.y):
                return Route.COMMON_COVARIANCES
        return Route.CHUNKS

    is_padded = may_pad and can_pad(inputs)
    steps = padded_length(len(inputs.y)) if is_padded else len(inputs.y)
    if steps * inputs.model.P0.size > MOST_FOR_ONE_PROGRAM:
        with where_placed(inputs):
            if on_cpu():
                return Route.LARGE_PADDED if is_padded else Route.LARGE_UNPADDED
    return Route.PADDED if is_padded else Route.UNPADDED
