"""Derivatives of a fixed point, by the implicit function theorem (Christianson, 1994).

If x = f(x, p), then dx = ∂f/∂x dx + ∂f/∂p dp. That is a fixed point too, and a linear one.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool, Float, Int, PyTree

from ..tracing.derivatives import with_derivative_of
from ..tracing.lazy import lazy_slopes
from .anderson import Vector, anderson

Map = Callable[[Vector, PyTree], Vector]


class _Limits(NamedTuple):
    tol: Float[Array, ""]
    max_evaluations: Int[Array, ""]


class _Point(NamedTuple):
    """A solution, with the parameters that move and those that do not."""

    x: Vector
    moving: PyTree
    fixed: PyTree
    limits: _Limits


def with_implicit_derivative(
    f: Map,
    x: Vector,
    parameters: PyTree,
    *,
    converged: Bool[Array, ""],
    tol: Float[Array, ""],
    max_evaluations: Int[Array, ""],
    lazy: bool = False,
) -> Vector:
    """Return `x`, a solution of x = f(x, parameters), as a differentiable function of them.

    The derivative is NaN unless both `x` and the linear solve converged. If it is `lazy`, it is
    traced when it is compiled, for a CPU, and f must capture no array.
    """
    # A linear solve cannot get as close to rounding as the user may ask of the fixed point.
    tol = jnp.maximum(tol, jnp.finfo(x.dtype).eps ** 0.7)
    limits = _Limits(jnp.where(converged, tol, jnp.nan), jnp.where(converged, max_evaluations, 0))
    return _solution(parameters, lax.stop_gradient(x), lax.stop_gradient(limits), f=f, lazy=lazy)


@eqx.filter_custom_jvp
def _solution(parameters: PyTree, x: Vector, limits: _Limits, *, f: Map, lazy: bool) -> Vector:
    return x


@_solution.def_jvp
def _solution_jvp(primals: tuple, tangents: tuple, *, f: Map, lazy: bool) -> tuple[Vector, Vector]:
    (parameters, x, limits), dp = primals, tangents[0]
    x = _solution(parameters, x, limits, f=f, lazy=lazy)
    moves = jax.tree.map(lambda t: t is not None, dp, is_leaf=lambda t: t is None)
    point = _Point(x, *eqx.partition(parameters, moves), limits)
    if not jax.tree.leaves(point.moving):
        return x, jnp.zeros_like(x)
    slope = functools.partial(_slope, f)
    if not lazy:
        return x, slope(point, dp)

    def transposed_slope(point: _Point, cotangent: Vector) -> PyTree:
        return jax.linear_transpose(functools.partial(slope, point), point.moving)(cotangent)[0]

    pullback = with_derivative_of(transposed_slope, functools.partial(_gradient, f))
    return x, lazy_slopes(pullback, x, point, point.moving, dp, forward=slope)


def _at(f: Map, point: _Point) -> Map:
    """f, as a function of x and of the parameters that move."""
    return lambda x, moving: f(x, eqx.combine(moving, point.fixed))


def _slope(f: Map, point: _Point, dp: PyTree) -> Vector:
    """dx, in a form that JAX can transpose, and differentiate again."""
    # One linearisation serves both slopes.
    _, slope = jax.linearize(_at(f, point), point.x, point.moving)
    forcing = slope(jnp.zeros_like(point.x), dp)
    still = jax.tree.map(jnp.zeros_like, point.moving)

    def solve(matvec: Callable[[Vector], Vector], b: Vector) -> Vector:
        return _solve_linear(point.limits, lambda v: v - matvec(v), b, len(b))

    return lax.custom_linear_solve(lambda v: v - slope(v, still), forcing, solve, solve)


def _gradient(f: Map, point: _Point, cotangent: Vector) -> PyTree:
    """The transpose of `_slope`, in which f is transposed only once.

    It solves λ = cotangent + (∂f/∂x)ᵀ λ. The result, (∂f/∂p)ᵀ λ, comes along in each iteration.
    """
    _, pullback = jax.vjp(_at(f, point), point.x, point.moving)
    nothing, unravel = ravel_pytree((point.x, point.moving))
    n = len(point.x)

    def step(v: Vector) -> Vector:
        return ravel_pytree(pullback(v[:n].astype(point.x.dtype)))[0]

    b = jnp.pad(cotangent, (0, len(nothing) - n)).astype(nothing.dtype)
    return unravel(_solve_linear(point.limits, step, b, n))[1]


def _solve_linear(
    limits: _Limits, step: Callable[[Vector], Vector], b: Vector, unknowns: int
) -> Vector:
    """The solution of v = step(v) + b. Any entries after the `unknowns` only follow from them."""
    size = jnp.max(jnp.abs(b))
    unit = b / jnp.where(size > 0, size, 1)
    solution = anderson(
        lambda v: (step(v) + unit, None),
        unit,
        tol=limits.tol,
        max_evaluations=limits.max_evaluations,
        mask=np.arange(len(b)) < unknowns,
        linear=True,
    )
    # A loss that ignores this series has no derivative in it, converged or not.
    return jnp.where((solution.change <= limits.tol) | (size == 0), size * solution.value, jnp.nan)
