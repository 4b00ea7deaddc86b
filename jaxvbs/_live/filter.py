"""The entry point for live data: what a step accepts, and what it returns.

`Filter` chooses a method, which is a `ModelFilter` or a `LearnedFilter`, and leaves the estimation
to it. Around each of the method's steps it unpacks and packs the state, finds the time step, and
sets the status. After a bad row, it returns the state that it was given.
"""

import functools
import numbers
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, ArrayLike, Float, Int, PyTree

from .._core import Known, Model, Posterior, Status, checks, follows_paper, working_dtype
from .._core.kalman.nonlinear import Sides
from .._core.tracing.loops import as_one_kernel
from .._models.kinematic import KinematicModel
from .._runtime.programs import jit
from .._runtime.queries import as_fitted
from .._runtime.smooth import as_run
from .._runtime.structure import with_seen_blocks
from .._runtime.times import as_times
from .estimate import Estimate
from .learned import LearnedFilter, LearnedMemory
from .model_filter import LAST_ROW_NUMBER, ModelFilter, ModelMemory
from .timing import SplitTime, Timing

FilterState = Float[Array, " size"]
"""All that the filter remembers. It is one array, as a call from Python pays for each."""


class _Memory(NamedTuple):
    """A `FilterState` is the leaves of this, raveled. Users store it, so that layout is fixed."""

    carried: ModelMemory | LearnedMemory  # by the method
    steps: Int[Array, ""]  # how many rows have come, with those of any history
    time: SplitTime  # of the last row


@jax.tree_util.register_pytree_node_class
class Filter:
    """A Kalman filter for live data, which learns Q and R and detects outliers as it runs.

    `step` works under `jax.lax.scan`, `jax.vmap` (for many targets) and `jax.grad`. A nonlinear
    model is linearised once for each step, as in an extended or a sigma-point Kalman filter.

    Args:
        model: A model whose Q and R are each known, `Volatility` or `Drifting`. R may also be a
            `StudentT` around one of those. If you have no model, give the number of measured
            columns instead. Each column then gets a position and a velocity, and a trained network
            sets the noise. The network is also used for a model from `auto` with no `history`.
        lag: The delay of fixed-lag smoothing, in steps. Each estimate is of the state `lag` steps
            ago, given all measurements so far. Until that many steps have passed, the estimate is
            of the first state.
        history: The posterior of an earlier series under `model`. The filter continues from its
            last state and its learned noise. Any `drift` or `jumps` that a `Volatility` had to
            learn is learned anew.

    Examples:
        >>> live = vbs.Filter(vbs.Model(A=1, C=1, m0=0, P0=100, Q=0.1, R=1))
        >>> state, estimate = live.step(live.init(), 5.0)
        >>> round(float(estimate.mean[0]), 2)
        4.95
        >>> state, estimates = jax.lax.scan(live.step, state, jnp.full(20, 5.0))
    """

    def __init__(
        self, model: Model | int, lag: int = 0, *, history: Posterior | None = None
    ) -> None:
        self.lag = 0 if lag == 0 else checks.positive_integer("lag", lag)
        self._method: ModelFilter | LearnedFilter
        if not isinstance(model, Model):
            if history is not None:
                raise ValueError("A history needs the model that it was smoothed with.")
            columns = checks.positive_integer("model, if not a Model,", model)
            dtype = jnp.result_type(float)
            self._timing = Timing.of(None, None, dtype)
            self._method = LearnedFilter.for_columns(columns, dtype)
            return

        # There is no y yet. One of whole numbers leaves the choice of the dtype to the model.
        dtype = working_dtype(np.zeros(0, int), model)
        model = as_run(model)
        if history is not None:
            _, model = as_fitted(model, history)
        elif model.diffuse:
            raise ValueError("A live filter has no diffuse start. Give history=, or a wide P0.")
        _check_runs_live(model)
        if type(model.R) is Known and not lag:
            # Zeros in R make many sensors fast. With a lag or a learned R they are not looked for,
            # as the layout of the state would then rest on R's values.
            model = with_seen_blocks(model)
        self._timing = Timing.of(model, history, dtype)
        if not follows_paper(model) and history is None:
            self._method = LearnedFilter.of(model, dtype)
        else:
            self._method = ModelFilter.of(model, history, self._timing.period)

    def init(self) -> FilterState:
        """Return the filter's initial state, one array to pass to `step`."""
        return _init(self)

    def step(
        self,
        state: FilterState,
        y: ArrayLike,
        *,
        time: object = None,
        A_inputs: PyTree = None,
        C_inputs: PyTree = None,
    ) -> tuple[FilterState, Estimate]:
        """Predict and update with one row of measurements.

        Args:
            state: The filter's state, from `init` or the previous `step`.
            y: The measurements, of shape (ny,). NaN marks a missing value.
            time: The time of `y`, as a number or a date on the model's clock. It is required if
                the model was built with times. A plain `Model` or a `structural` one refuses it.
            A_inputs: The inputs of the transition into this step. They replace the model's
                `A_inputs`, or the `inputs` of `continuous`. The first step ignores them.
            C_inputs: The inputs of this step's measurement. They replace the model's `C_inputs`.

        Returns:
            The filter's next state, and the `Estimate` after this step.
        """
        if not isinstance(y, (np.ndarray, jax.Array)):
            y = checks.as_numbers("y", y)
        if time is not None and not isinstance(time, jax.Array):
            time = _as_split_time(time, state.dtype)
        inputs = Sides(A_inputs, C_inputs)
        if self._is_traced:
            return _step(self, state, y, time, inputs)
        return self._compiled(state, y, time, inputs)

    @functools.cached_property
    def _is_traced(self) -> bool:
        return checks.is_traced(self)

    @functools.cached_property
    def _compiled(self) -> Callable[..., tuple[FilterState, Estimate]]:
        # With the model as a constant, a call has few arguments to pass.
        return jit(as_one_kernel(functools.partial(_step, self)))

    def tree_flatten(self) -> tuple[tuple[ModelFilter | LearnedFilter, Timing], int]:
        return (self._method, self._timing), self.lag

    @classmethod
    def tree_unflatten(
        cls, lag: int, children: tuple[ModelFilter | LearnedFilter, Timing]
    ) -> "Filter":
        live = object.__new__(cls)
        live.lag = lag
        live._method, live._timing = children
        return live

    def __repr__(self) -> str:
        method = self._method
        return (
            f"Filter(states: {method.state_count}, sensors: {method.sensor_count}, lag: {self.lag})"
        )


def _check_runs_live(model: Model) -> None:
    """Refuse a model with a part that the live filter cannot use."""
    if model.m0.ndim > 1:
        raise ValueError("model is a batch of models. Build the filter inside jax.vmap.")
    if any(error.std is None for error in model.lasting):
        raise ValueError(
            "The live filter cannot learn a Gauss-Markov error. State it, or give history=."
        )
    if isinstance(model, KinematicModel):
        message = "accuracy and smoothness are for smoothing. Build the live model without them."
        has_neither = (
            model.accuracy is None and checks.namespace_without_gradient(model.smoothness)[0] == 1
        )
        checks.enforce([checks.Rule(has_neither, message)])


def _as_split_time(time: object, dtype: np.dtype) -> Float[np.ndarray, " 2"]:
    """Return a number or a date as two numbers of this dtype, whose sum keeps its precision."""
    number = time if isinstance(time, numbers.Real) else as_times([time])[0]  # type: ignore[index]
    exact = float(number)
    coarse = float(dtype.type(exact))
    return np.array([coarse, exact - coarse], dtype)


@jit
def _init(live: Filter) -> FilterState:
    packed, _ = ravel_pytree(_initial_memory(_matching_state(live, None)))
    return packed


def _initial_memory(live: Filter) -> _Memory:
    first_row = jnp.asarray(live._method.first_row, jnp.int32)
    return _Memory(live._method.initial_memory(live.lag), first_row, live._timing.start)


def _state_size(live: Filter) -> int:
    shapes = jax.eval_shape(lambda: _initial_memory(live))
    return sum(leaf.size for leaf in jax.tree.leaves(shapes))


def _matching_state(live: Filter, size: int | None) -> Filter:
    """Return the filter in the form that reads a state of this size.

    For many sensors, a state holds only the blocks of its matrices. But a saved state may hold
    dense ones, and is known by its size. The filter then goes on in the dense form.

    None stands for the size of the state in blocks. If that happens to be the dense size too, every
    step will take the state as dense, so it must start as dense.
    """
    method = live._method
    if not isinstance(method, ModelFilter) or not method.tracker.has_many_sensors:
        return live
    if not live.lag and not method.tracker.R.discounted_count:
        return live  # the two forms have the same state
    dense = Filter.tree_unflatten(live.lag, (method.with_dense_R(), live._timing))
    if size is None:
        size = _state_size(live)
    return dense if size == _state_size(dense) else live


def _step(
    live: Filter, packed: FilterState, y: ArrayLike, time: Array | np.ndarray | None, inputs: Sides
) -> tuple[FilterState, Estimate]:
    """`Filter.step`, as it is traced."""
    live = _matching_state(live, packed.size)
    method = live._method
    initial, unpack = ravel_pytree(_initial_memory(live))
    if packed.shape != initial.shape:
        raise ValueError("state is not from this filter's init or step. For many, use jax.vmap.")
    memory = unpack(packed.astype(initial.dtype))
    y = jnp.atleast_1d(jnp.asarray(y, initial.dtype))
    if y.shape != (method.sensor_count,):
        raise ValueError(
            f"y must be one row, of shape ({method.sensor_count},), but has {y.shape}. For many "
            "rows use jax.lax.scan, and for many targets jax.vmap."
        )

    row = memory.steps
    row_time, dt = live._timing.advance(memory.time, time, row == 0)
    is_valid = ~jnp.isinf(y).any() & (dt >= 0) & jnp.isfinite(dt) & method.covers(row, inputs)
    carried, parts, is_finite = method.step(memory.carried, row, y, dt, inputs)

    status = jnp.where(is_finite, jnp.int32(Status.CONVERGED), jnp.int32(Status.NOT_FINITE))
    status = jnp.where(is_valid, status, jnp.int32(Status.INVALID_INPUT))
    is_accepted = is_valid & is_finite
    next_memory = _Memory(carried, jnp.minimum(row + 1, LAST_ROW_NUMBER), row_time)
    parts = jax.tree.map(lambda values: jnp.where(is_accepted, values, jnp.nan), parts)
    estimate = Estimate.of(parts, status)
    next_packed, _ = ravel_pytree(next_memory)
    return jnp.where(is_accepted, next_packed, packed), estimate
