"""The entry point for live data: what a step accepts, and what it returns."""

import functools
import numbers
from collections.abc import Callable
from typing import Any, NamedTuple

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
from .learned import LearnedFilter
from .model_filter import LAST_COUNT, ModelFilter
from .timing import Timing

FilterState = Float[Array, " size"]
"""All that the filter remembers. It is one array, as a call from Python pays for each."""


class _Memory(NamedTuple):
    carried: Any  # by the method
    steps: Int[Array, ""]
    time: Float[Array, " 2"]


@jax.tree_util.register_pytree_node_class
class Filter:
    """Estimates as the measurements arrive, with Q, R and outliers learned on the way.

    It scans, vmaps over targets, and differentiates. A nonlinear model is linearised once for
    each step, as in an extended or a sigma-point Kalman filter.

    Args:
        model: Any model whose noise is known, `Volatility` or `Drifting`. R may be `StudentT`.
            Or, for no parameter, the count of columns: each then gets a position and a velocity,
            and a trained network sets the noise. So it does for the model of `auto`.
        lag: Return the state of so many steps ago, smoothed with all that has come since.
            Until there are that many, it is the first state.
        history: A posterior of `model`, to go on from its last state and its noise. The rates
            of a `Volatility` are learned anew.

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
        self._method: Any  # a `ModelFilter` or a `LearnedFilter`
        if not isinstance(model, Model):
            if history is not None:
                raise ValueError("A history needs the model that it was smoothed with.")
            columns = checks.positive_integer("model, if not a Model,", model)
            dtype = jnp.result_type(float)
            self._timing, self._method = (
                Timing.of(None, None, dtype),
                LearnedFilter.of(columns, dtype),
            )
            return
        model, dtype = as_run(model), working_dtype(np.zeros(0, int), model)
        if history is not None:
            _, model = as_fitted(model, history)
        elif model.diffuse:
            raise ValueError("A live filter has no diffuse start. Give history=, or a wide P0.")
        _check(model)
        if type(model.R) is Known and not lag:  # else the state's form would rest on R's values
            model = with_seen_blocks(model)
        self._timing = Timing.of(model, history, dtype)
        if not follows_paper(model) and history is None:
            self._method = LearnedFilter.of(model, dtype)
        else:
            self._method = ModelFilter.of(model, history, self._timing.period)

    def init(self) -> FilterState:
        """The state before the first step."""
        return _init(self)

    def step(
        self,
        state: FilterState,
        y: ArrayLike,
        *,
        time: Any = None,
        A_inputs: PyTree = None,
        C_inputs: PyTree = None,
    ) -> tuple[FilterState, Estimate]:
        """Move on to one row of measurements.

        Args:
            state: From `init` or the last step.
            y: Shape (ny,). NaN means missing.
            time: Its time, on the clock of a ready or continuous model: a number or a date.
            A_inputs: Those of the transition into this step, in the place of the model's; for
                `continuous`, its inputs. The first step ignores them.
            C_inputs: This step's, in the place of the model's.

        Returns:
            The next state, and what is now known.
        """
        if not isinstance(y, (np.ndarray, jax.Array)):
            y = checks.as_numbers("y", y)
        if time is not None and not isinstance(time, jax.Array):
            time = _as_sum(time, state.dtype)
        arguments: Any = state, y, time, Sides(A_inputs, C_inputs)
        return _step(self, *arguments) if self._is_traced else self._compiled(*arguments)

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
        live.lag, (live._method, live._timing) = lag, children
        return live

    def __repr__(self) -> str:
        return "Filter(states: {}, sensors: {}, lag: {})".format(*self._method.sizes, self.lag)


def _check(model: Model) -> None:
    if model.m0.ndim > 1:
        raise ValueError("model is a batch of models. Build the filter inside jax.vmap.")
    if any(error.std is None for error in model.lasting):
        raise ValueError(
            "The live filter cannot learn a Gauss-Markov error. State it, or give history=."
        )
    if isinstance(model, KinematicModel):
        message = "accuracy and smoothness are for smoothing. Build the live model without them."
        plain = model.accuracy is None and checks.inspectable(model.smoothness)[0] == 1
        checks.enforce([checks.Rule(plain, message)])


def _as_sum(time: Any, dtype: np.dtype) -> np.ndarray:
    time = float(time if isinstance(time, numbers.Real) else as_times([time])[0])  # type: ignore[index]
    coarse = float(dtype.type(time))
    return np.array([coarse, time - coarse], dtype)


@jit
def _init(live: Filter) -> FilterState:
    return ravel_pytree(_blank(_in_form_of(live, None)))[0]


def _size(live: Filter) -> int:
    return sum(leaf.size for leaf in jax.tree.leaves(jax.eval_shape(lambda: _blank(live))))


def _in_form_of(live: Filter, size: int | None) -> Filter:
    """A saved state of many sensors may hold dense matrices. One of that size goes on densely.

    None stands for the filter's own size, which may happen to be the dense one.
    """
    if not isinstance(live._method, ModelFilter) or live._method.tracker.R.layout is None:
        return live
    dense = Filter.tree_unflatten(live.lag, (live._method.with_dense_R(), live._timing))
    same_state = not live.lag and not len(live._method.tracker.R.discount)
    return dense if not same_state and (size or _size(live)) == _size(dense) else live


def _blank(live: Filter) -> _Memory:
    count = jnp.asarray(live._method.count, jnp.int32)
    return _Memory(live._method.blank(live.lag), count, live._timing.start)


def _step(
    live: Filter, packed: FilterState, y: Array, time: Array | None, inputs: Sides
) -> tuple[FilterState, Estimate]:
    live = _in_form_of(live, packed.size)
    blank, unpack = ravel_pytree(_blank(live))
    if packed.shape != blank.shape:
        raise ValueError("state is not from this filter's init or step. For many, use jax.vmap.")
    method, state = live._method, unpack(packed.astype(blank.dtype))
    y, ny = jnp.atleast_1d(jnp.asarray(y, blank.dtype)), method.sizes[1]
    if y.shape != (ny,):
        raise ValueError(
            f"y must be one row, of shape ({ny},), but has {y.shape}. For many rows use "
            "jax.lax.scan, and for many targets jax.vmap."
        )
    time, dt = live._timing.advance(state.time, time, state.steps == 0)
    valid = ~jnp.isinf(y).any() & (dt >= 0) & jnp.isfinite(dt) & method.covers(state.steps, inputs)
    carried, shown, finite = method.step(state.carried, state.steps, y, dt, inputs)

    status = jnp.where(finite, jnp.int32(Status.CONVERGED), jnp.int32(Status.NOT_FINITE))
    status, good = jnp.where(valid, status, jnp.int32(Status.INVALID_INPUT)), valid & finite
    new = _Memory(carried, jnp.minimum(state.steps + 1, LAST_COUNT), time)
    estimate = Estimate.of(jax.tree.map(lambda part: jnp.where(good, part, jnp.nan), shown), status)
    return jnp.where(good, ravel_pytree(new)[0], packed), estimate
