"""Finding the angles that a model's functions wrap, so that the user need not declare them.

This module turns a model into the two functions of the state that `kalman/turns.py` probes.
"""

import jax
import jax.numpy as jnp
from jax import lax
from jax.typing import DTypeLike
from jaxtyping import Array, Float, PyTree

from ..algebra import dot
from ..kalman.nonlinear import evaluate
from ..kalman.turns import Turns, periods_of
from .absent_inputs import filled
from .flow import Flow
from .model import Model


def turns_of(model: Model, dtype: DTypeLike) -> Turns | None:
    """Return the periods of the states and sensors that wrap, or None if no function could wrap.

    The functions are probed around m0, with the inputs of the first step. A column of y that the
    model lists in `angles` has the period 2π, whatever the probe finds.
    """
    if not (callable(model.A) or callable(model.C)):
        return None
    model = lax.stop_gradient(model)._discrete()
    motion_may_wrap = callable(model.A) and not isinstance(model.A, Flow)  # a flow has no jumps
    if not (motion_may_wrap or callable(model.C)):
        return None

    def move(x: Float[Array, " nx"]) -> Float[Array, " nx"]:
        if not motion_may_wrap:
            return jnp.zeros_like(x)
        return evaluate(model.A, x, _first_row(model.A_inputs))

    def measure(x: Float[Array, " nx"]) -> Float[Array, " ny"]:
        if callable(model.C):
            return evaluate(model.C, x, _first_row(filled(model.C_inputs)))
        first_C = jnp.array(model.C, dtype, ndmin=3)[0]
        return dot(first_C, x)

    turns = Turns.of(move, measure, jnp.asarray(model.m0, dtype))
    declared = periods_of(model.angles, model._sensors).astype(dtype)
    return turns._replace(sensors=jnp.where(declared > 0, declared, turns.sensors))


def _first_row(inputs: PyTree[Array]) -> PyTree[Array]:
    """Return the first step's inputs, or zeros for a series of one step, with no transition."""
    return jax.tree.map(lambda leaf: leaf[:1].sum(axis=0, dtype=leaf.dtype), inputs)
