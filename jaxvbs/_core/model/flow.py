"""A nonlinear differential equation between two measurements, as a discrete model's A.

It takes the adaptive steps of Dormand and Prince (1980). The noise follows the linearisation
along that path, as in a continuous-discrete extended Kalman filter (Jazwinski, 1970).
"""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float, PyTree

from ..algebra import diagonal, dot
from ..kalman.nonlinear import Function, evaluate
from ..tracing import loops
from .discretise import over_a_short_step

_ROWS = [
    [],
    [1 / 5],
    [3 / 40, 9 / 40],
    [44 / 45, -56 / 15, 32 / 9],
    [19372 / 6561, -25360 / 2187, 64448 / 6561, -212 / 729],
    [9017 / 3168, -355 / 33, 46732 / 5247, 49 / 176, -5103 / 18656],
    [35 / 384, 0, 500 / 1113, 125 / 192, -2187 / 6784, 11 / 84],
]
TABLEAU = np.array([row + [0] * (7 - len(row)) for row in _ROWS])
ERROR = np.array([71 / 57600, 0, -71 / 16695, 71 / 1920, -17253 / 339200, 22 / 525, -1 / 40])

PACE = 0.3
"""The longest step, in time constants. The slope needs that even where x stands still."""

LEAST_STEP, MAX_STEPS = 1e-6, 20_000
"""A step as short as the first is taken whatever its error. After the second, the result is NaN."""


class Flow(eqx.Module):
    """Its inputs are a dict of the time step `dt`, unless that is constant, and the user's `u`."""

    f: Function
    dt: Float[Array, ""] | None

    def __call__(self, x: Float[Array, " nx"], inputs: PyTree = None) -> Float[Array, " nx"]:
        return _integrated((self, x, inputs, None))[0]

    def gramians(self, x: Array, inputs: PyTree, intensities: Array) -> Float[Array, "terms nx nx"]:
        """What noises of these intensities, each for a whole step, add along the path from x."""
        return _integrated((self, x, inputs, intensities))[1]


def _integrate(arguments: tuple) -> tuple[Array, Array | None]:
    """Time runs from 0 to 1."""
    flow, start, inputs, intensities = arguments
    dt, u = (inputs or {}).get("dt", flow.dt), (inputs or {}).get("u")

    def rate(x: Array) -> Array:
        return dt * evaluate(flow.f, x, u)

    def advance(carry: tuple) -> tuple:
        x, W, left, h, count = carry
        h = jnp.minimum(h, left)
        moves = h * _stages(rate, x, h)
        move = dot(moves.T, TABLEAU[-1].astype(x.dtype))
        J = h * jax.jacfwd(rate)(x + move / 2)
        excess = _excess(*lax.stop_gradient((x, moves, J)))
        taken = (excess <= 1) | (h <= LEAST_STEP)
        if W is not None:
            motion = over_a_short_step(J, move, h * intensities)
            W = jnp.where(taken, motion.carried(W) + motion.gramians, W)
        following = h * jnp.clip(0.85 * excess**-0.2, 0.1, 5)
        return jnp.where(taken, x + move, x), W, left - taken * h, following, count + 1

    def unfinished(carry: tuple) -> Array:
        return (carry[2] > 0) & (carry[4] < MAX_STEPS) & jnp.isfinite(carry[0]).all()

    one, nothing = jnp.ones((), start.dtype), jax.tree.map(jnp.zeros_like, intensities)
    *found, left, _, _ = loops.while_loop(unfinished, advance, (start, nothing, one, one, 0 * one))
    return jax.tree.map(lambda x: x * jnp.where(left > 0, jnp.nan, one), tuple(found))


def _stages(rate: Callable[[Array], Array], x: Array, h: Array) -> Float[Array, "7 nx"]:
    def stage(rates: Array, row: tuple[Array, Array]) -> tuple[Array, None]:
        weights, own = row
        return jnp.where(own[:, None], rate(x + h * dot(rates.T, weights))[None], rates), None

    rows = TABLEAU.astype(x.dtype), np.eye(7, dtype=bool)
    return loops.scan(stage, jnp.zeros((7, len(x)), x.dtype), rows)[0]


def _excess(x: Array, moves: Float[Array, "7 nx"], J: Float[Array, "nx nx"]) -> Float[Array, ""]:
    """A step's error over what is allowed. It depends on neither the units nor the origin."""
    info = jnp.finfo(x.dtype)
    rounding = 4 * info.eps * (jnp.abs(x) + dot(jnp.abs(J), jnp.abs(x))) + info.tiny
    allowed = max(1e-7, 300 * info.eps) * jnp.abs(moves).max(axis=0) + rounding
    error = jnp.max(jnp.abs(dot(moves.T, jnp.asarray(ERROR, x.dtype))) / allowed)
    power = jnp.abs(J) + jnp.eye(len(x), dtype=x.dtype)
    for _ in range(3):
        power = dot(power, power)
    radius = (jnp.sum(diagonal(power) - 1) + 1) ** (1 / 8) - 1  # bounds J's spectral radius
    return jnp.nan_to_num(jnp.maximum(error, (radius / PACE) ** 5), nan=jnp.inf).astype(x.dtype)


def _by_forward_mode(f: Callable[[Any], Any]) -> Callable[[Any], Any]:
    """`f`, whose derivatives are products with its Jacobian, as a `while_loop` has no transpose."""

    def jvp(primals: tuple, tangents: tuple) -> tuple[Any, Any]:
        moves = jax.tree.map(lambda t: t is not None, tangents[0], is_leaf=lambda t: t is None)
        moves = jax.tree.map(
            lambda x, m: x if x is None else m, primals[0], moves, is_leaf=_is_none
        )
        moving, fixed = eqx.partition(primals[0], moves)
        flat, unravel = ravel_pytree(moving)

        def with_jacobian(parts: tuple[Array, Any]) -> tuple[Any, Any]:
            def along(v: Array) -> tuple[Any, Any]:
                return jax.jvp(lambda z: f(eqx.combine(unravel(z), parts[1])), parts[:1], (v,))

            return jax.vmap(along, out_axes=(None, -1))(jnp.eye(flat.size, dtype=flat.dtype))

        value, jacobian = _by_forward_mode(with_jacobian)((flat, fixed))
        v, _ = ravel_pytree(tangents[0])
        return value, jax.tree.map(lambda J: (J * jnp.array(v, ndmin=J.ndim)).sum(-1), jacobian)

    wrapped = eqx.filter_custom_jvp(lambda arguments: f(arguments))
    wrapped.def_jvp(jvp)
    return wrapped


def _is_none(node: Any) -> bool:
    return node is None


_integrated = _by_forward_mode(_integrate)
