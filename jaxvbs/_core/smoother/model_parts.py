"""From a `Model`, as the user wrote it, to the pieces that the Kalman scans read.

`assembly.py` joins them into a `Problem`. The forecast, the live filter and the simulation use
them one by one.
"""

from typing import TypeVar

import jax
import jax.numpy as jnp
from jax.typing import DTypeLike
from jaxtyping import Array, ArrayLike, Float

from ..algebra import symmetrize
from ..kalman.nonlinear import Nonlinearity, Sides
from ..kalman.system import Indices, Steps, System, pad_last
from ..kalman.turns import Turns
from ..model.gauss_markov import constant_offset_timescale
from ..model.model import Model, TimeAxis
from ..noise.compact import compact

Tree = TypeVar("Tree")
SomeModel = TypeVar("SomeModel", bound=Model)


def cast(tree: Tree, dtype: DTypeLike) -> Tree:
    """Return the pytree with its leaves as JAX arrays, and the floating-point ones in `dtype`.

    Whole numbers stay whole, as they may be a function's indices.
    """

    def cast_leaf(leaf: ArrayLike) -> Array:
        is_inexact = jnp.issubdtype(jnp.result_type(leaf), jnp.inexact)
        return jnp.asarray(leaf, dtype if is_inexact else None)

    return jax.tree.map(cast_leaf, tree)


def in_steps(model: SomeModel, y: Float[Array, "T ny"]) -> SomeModel:
    """Return the model in y's dtype and in discrete time, with T - 1 transitions."""
    return cast(model, y.dtype)._without_spare_inputs(len(y))._discrete()


def with_last_transition(model: SomeModel) -> SomeModel:
    """Return the model with a transition out of the last step, so every time axis has T steps.

    No measurement sees that transition. A matrix gets the identity there, and anything else
    repeats its last value.
    """

    def extended(leaf: Array, axis: TimeAxis) -> Array:
        if not axis.shorter:
            return leaf
        if axis.rank == 2 and leaf.ndim == 3:
            return pad_last(leaf, jnp.eye(leaf.shape[1], leaf.shape[2], dtype=leaf.dtype))
        last = leaf[-1:].sum(axis=0, dtype=leaf.dtype)  # zero if T = 1, where there is none
        return pad_last(leaf, last)

    return model._with(**model._along_time(extended))


def with_compact_R(model: SomeModel) -> SomeModel:
    """Return the model with only the blocks of R held, if it has many sensors in small blocks.

    That gains nothing with Gauss-Markov errors, which add a state for each sensor, and cannot be
    done with sigma points, which make R dense.
    """
    if model.lasting or model.sigma_points:
        return model
    return model._with(R=compact(model.R, len(model.m0)))


def plain_system(model: Model, y: Float[Array, "T ny"]) -> System:
    """Return the model's matrices and y - d, with no Q, R or Gauss-Markov errors yet.

    Where A or C is a function, the system holds zeros, to which the linearisation adds. Where G
    is one, it holds ones, which the linearisation replaces.
    """
    observed = ~jnp.isnan(y)
    less_offset = y if model.d is None else y - jnp.atleast_2d(model.d)
    measured = jnp.where(observed, less_offset, 0)
    nx = len(model.m0)
    dtype = measured.dtype
    A = jnp.zeros((nx, nx), dtype) if callable(model.A) else model.A
    C = jnp.zeros((y.shape[1], nx), dtype) if callable(model.C) else model.C
    G = jnp.ones((nx, model.Q.shape[-1]), dtype) if callable(model.G) else model.G
    steps = Steps(A, model.b, G, C, measured, observed)
    return System(model.m0, symmetrize(model.P0), steps, diffuse=Indices(model.diffuse or ()))


def nonlinearity_of(model: Model, turns: Turns | None = None) -> Nonlinearity:
    """Return the model's functions, with their inputs.

    With `turns`, the headings run on through whole turns. Without, they are as A gives them.
    """
    motion = model.A if callable(model.A) else None
    measurement = model.C if callable(model.C) else None
    gain = model.G if callable(model.G) else None
    if turns is not None:
        turns = turns.with_more_states(len(model.lasting) * model._sensors)
    return Nonlinearity(
        Sides(motion, measurement),
        gain,
        Sides(model.A_inputs, model.C_inputs),
        len(model.m0),
        model.angles,
        model.sigma_points,
        turns,
    )


def timescales_of(model: Model, dtype: DTypeLike) -> Float[Array, "errors ny"]:
    """Return each Gauss-Markov error's timescale in each sensor. With none, it lasts for ever."""
    ny = model._sensors
    timescales = [
        jnp.broadcast_to(
            constant_offset_timescale(dtype) if error.timescale is None else error.timescale, ny
        )
        for error in model.lasting
    ]
    return jnp.array(timescales, dtype).reshape(-1, ny)
