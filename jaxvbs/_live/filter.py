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

from .. import _checks as checks
from .._fit.posterior import Posterior, Status
from .._kalman.curves import Sides
from .._loops import as_one_kernel
from .._model.model import Model
from .._model.times import as_times
from .estimate import Estimate
from .plan import LAST_COUNT, Plan
from .tracker import Belief
from .units import Units, model_in_units
from .window import Window

FilterState = Float[Array, " size"]
"""All that the filter remembers. It is one array, as a call from Python pays for each."""


class _Memory(NamedTuple):
    belief: Belief
    steps: Int[Array, ""]
    time: Float[Array, " 2"]  # as a sum, which float32 cannot round away
    window: Window | None
    units: Units | None


@jax.tree_util.register_pytree_node_class
class Filter:
    """Estimates as the measurements arrive, with Q, R and outliers learned on the way.

    It scans, vmaps over targets, and differentiates. A nonlinear model is linearised once for
    each step, as in an extended or a sigma-point Kalman filter.

    Args:
        model: Any model whose noise is known or `Drifting`, with `StudentT` for R if you like.
            Or, for no parameter, the count of columns: each then gets a position and a velocity.
        lag: Return the state of so many steps ago, smoothed with all that has come since.
            Until there are that many, it is the first state.
        history: A posterior of `model`, to go on from its last state and its noise.
    """

    def __init__(
        self, model: Model | int, lag: int = 0, *, history: Posterior | None = None
    ) -> None:
        self.lag = 0 if lag == 0 else checks.positive_integer("lag", lag)
        self._finds_units = not isinstance(model, Model)
        if not isinstance(model, Model):
            if history is not None:
                raise ValueError("A history needs the model that it was smoothed with.")
            model = model_in_units(checks.positive_integer("model, if not a Model,", model))
        self._plan = Plan.of(model, history)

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
        """Move on to one row of measurements, of shape (ny,). NaN means missing.

        Args:
            time: Its time, on the clock of a ready model: a number or a date.
            A_inputs, C_inputs: This step's, in the place of the model's. `A_inputs` are those of
                the transition into this step, and the first step ignores them.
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
        return jax.jit(as_one_kernel(functools.partial(_step, self)))

    def tree_flatten(self) -> tuple[tuple[Plan], tuple[int, bool]]:
        return (self._plan,), (self.lag, self._finds_units)

    @classmethod
    def tree_unflatten(cls, static: tuple[int, bool], children: tuple[Plan]) -> "Filter":
        live = object.__new__(cls)
        (live.lag, live._finds_units), (live._plan,) = static, children
        return live

    def __repr__(self) -> str:
        model = self._plan.model
        return f"Filter(states: {model.m0.shape[-1]}, sensors: {model._sensors}, lag: {self.lag})"


def _as_sum(time: Any, dtype: np.dtype) -> np.ndarray:
    time = float(time if isinstance(time, numbers.Real) else as_times([time])[0])  # type: ignore[index]
    coarse = float(dtype.type(time))
    return np.array([coarse, time - coarse], dtype)


@jax.jit
def _init(live: Filter) -> FilterState:
    return ravel_pytree(_blank(live))[0]


def _blank(live: Filter) -> _Memory:
    plan = live._plan
    # With no model, a sensor has to show an outlier before any of its rows is set aside.
    leaps = 0.5 * live._finds_units
    belief = plan.tracker.start(plan.start, plan.dof, fresh=not plan.count, leaps=leaps)
    dtype, window = plan.time.dtype, None
    count, ny = jnp.asarray(plan.count, jnp.int32), plan.model._sensors
    if live.lag:
        nothing = jnp.zeros(ny, dtype), jnp.zeros((), dtype), Sides()
        _, taken = jax.eval_shape(plan.advance, belief, count, *nothing)
        window = Window.empty(live.lag, taken.step, plan.start)
    units = Units.unknown(ny, dtype) if live._finds_units else None
    return _Memory(belief, count, plan.time, window, units)


def _step(
    live: Filter, packed: FilterState, y: Array, time: Array | None, inputs: Sides
) -> tuple[FilterState, Estimate]:
    blank, unpack = ravel_pytree(_blank(live))
    if packed.shape != blank.shape:
        raise ValueError("state is not from this filter's init or step. For many, use jax.vmap.")
    plan, dtype, state = live._plan, blank.dtype, unpack(packed.astype(blank.dtype))
    y, nx, ny = jnp.atleast_1d(jnp.asarray(y, dtype)), len(plan.model.m0), plan.model._sensors
    if y.shape != (ny,):
        raise ValueError(
            f"y must be one row, of shape ({ny},), but has {y.shape}. For many rows use "
            "jax.lax.scan, and for many targets jax.vmap."
        )
    time, dt = plan.timing(state.time, time, state.steps == 0)
    valid = ~jnp.isinf(y).any() & (dt >= 0) & jnp.isfinite(dt) & plan.covers(state.steps, inputs)
    units, window = state.units, state.window
    if units is not None:
        units, y, dt = units.take(y, dt)
    belief, (step, Q, R, weights) = plan.advance(state.belief, state.steps, y, dt, inputs)
    m, P = belief.moments
    if window is not None:
        window = window.add(step, state.belief.moments)
        m, P = window.oldest()
    finite = jnp.isfinite(sum(leaf.sum() for leaf in jax.tree.leaves((belief, m, P))))
    moments = m[:nx], P[:nx, :nx]
    if units is not None:
        moments, Q, R = units.restore(moments, Q, R)

    status = jnp.where(finite, jnp.int32(Status.CONVERGED), jnp.int32(Status.NOT_FINITE))
    status = jnp.where(valid, status, jnp.int32(Status.INVALID_INPUT))
    good, weights = valid & finite, weights if plan.tracker.tails == "sensor" else weights[0]
    shown = (jnp.where(good, part, jnp.nan) for part in (*moments, Q, R, weights))
    new = _Memory(belief, jnp.minimum(state.steps + 1, LAST_COUNT), time, window, units)
    return jnp.where(good, ravel_pytree(new)[0], packed), Estimate.of(*shown, status)
