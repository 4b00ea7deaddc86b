"""Derivatives of a fixed point, by the implicit function theorem (Christianson, 1994)."""

import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from .anderson import Vector, anderson


def with_implicit_derivative(
    f: Callable[[Vector, Any], Vector],
    x: Vector,
    parameters: Any,
    *,
    converged: Bool[Array, ""],
    tol: Float[Array, ""],
    max_evaluations: Int[Array, ""],
) -> Vector:
    """Return `x`, a solution of x = f(x, parameters), as a differentiable function of them.

    The derivative is NaN unless both `x` and the linear solve converged.
    """
    # A linear solve cannot get as close to rounding as the user may ask of the fixed point.
    tol = jnp.maximum(tol, jnp.finfo(x.dtype).eps ** 0.7)
    limits = jnp.where(converged, tol, jnp.nan), jnp.where(converged, max_evaluations, 0)
    return _solution(parameters, lax.stop_gradient(x), lax.stop_gradient(limits), f=f)


@eqx.filter_custom_jvp
def _solution(parameters: Any, x: Vector, limits: tuple, *, f: Callable) -> Vector:
    return x


@_solution.def_jvp
def _solution_jvp(primals: tuple, tangents: tuple, *, f: Callable) -> tuple[Vector, Vector]:
    parameters, x, limits = primals
    x = _solution(parameters, x, limits, f=f)
    # One linearisation serves both slopes.
    moving, fixed = eqx.partition(
        parameters, jax.tree.map(lambda t: t is not None, tangents[0], is_leaf=lambda t: t is None)
    )
    if not jax.tree.leaves(moving):
        return x, jnp.zeros_like(x)
    _, slope = jax.linearize(lambda x, p: f(x, eqx.combine(p, fixed)), x, moving)
    forcing = slope(jnp.zeros_like(x), tangents[0])
    still = jax.tree.map(jnp.zeros_like, moving)

    def jacobian(v: Vector) -> Vector:
        return slope(v, still)

    solve = functools.partial(_solve_linear, *limits)
    return x, lax.custom_linear_solve(lambda v: v - jacobian(v), forcing, solve, solve)


def _solve_linear(
    tol: Array, max_evaluations: Array, matvec: Callable[[Vector], Vector], b: Vector
) -> Vector:
    size = jnp.max(jnp.abs(b))
    unit = b / jnp.where(size > 0, size, 1)

    def step(v: Vector) -> tuple[Vector, None]:
        return v - matvec(v) + unit, None

    solution = anderson(step, unit, tol=tol, max_evaluations=max_evaluations, linear=True)
    # A loss that ignores this series has no derivative in it, converged or not.
    return jnp.where((solution.change <= tol) | (size == 0), size * solution.value, jnp.nan)
