"""Derivatives of a fixed point, by the implicit function theorem (Christianson, 1994).

If x = f(x, p), then a change dp in the parameters moves the solution by

    dx = ∂f/∂x dx + ∂f/∂p dp.

That is a fixed point too, and a linear one, which `anderson` solves. In reverse mode, a cotangent c
of x gives the parameters the cotangent (∂f/∂p)ᵀ λ, where

    λ = (∂f/∂x)ᵀ λ + c.

Both need f only at the solution, so their memory does not grow with the steps that led there.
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
from ..tracing.lazy import lazy_tangents
from .anderson import Vector, anderson

ParametrisedMap = Callable[[Vector, PyTree], Vector]
LinearMap = Callable[[Vector], Vector]

LEAST_TOLERANCE_POWER = 0.7
"""The linear solve's tolerance is at least eps ** LEAST_TOLERANCE_POWER.

It cannot get as close to rounding as the user may ask of the fixed point. A higher power would give
more digits, but more solves would miss their tolerance, and so give NaN.
"""


class _SolveLimits(NamedTuple):
    """When the linear solve stops."""

    tol: Float[Array, ""]
    max_evaluations: Int[Array, ""]


class _SolvedPoint(NamedTuple):
    """A solution x, with its parameters split by `eqx.partition`.

    Attributes:
        x: The solution.
        moving: The parameters that have a tangent, with None in the place of the others.
        fixed: Those others.
        limits: Those of the linear solve.
    """

    x: Vector
    moving: PyTree
    fixed: PyTree
    limits: _SolveLimits


def with_implicit_derivative(
    f: ParametrisedMap,
    x: Vector,
    parameters: PyTree,
    *,
    converged: Bool[Array, ""],
    tol: Float[Array, ""],
    max_evaluations: Int[Array, ""],
    lazy: bool = False,
) -> Vector:
    """Return x, a solution of x = f(x, parameters), as a differentiable function of the parameters.

    The derivative is NaN unless both x and the linear solve have converged.

    Args:
        f: The map whose fixed point x is.
        x: The solution. If it carries a derivative, that is dropped.
        parameters: What the derivative is taken in.
        converged: Whether x has converged. If not, the linear solve takes no step.
        tol: The linear solve's tolerance, relative to the largest entry of its right-hand side.
        max_evaluations: The most steps of the linear solve.
        lazy: Whether the derivative is traced only when it is compiled. That is for a CPU, and f
            must then capture no array.
    """
    tol = jnp.maximum(tol, jnp.finfo(x.dtype).eps ** LEAST_TOLERANCE_POWER)
    limits = _SolveLimits(
        tol=jnp.where(converged, tol, jnp.nan),  # which no solve can meet
        max_evaluations=jnp.where(converged, max_evaluations, 0),
    )
    return _solution(parameters, lax.stop_gradient(x), lax.stop_gradient(limits), f=f, lazy=lazy)


@eqx.filter_custom_jvp
def _solution(
    parameters: PyTree, x: Vector, limits: _SolveLimits, *, f: ParametrisedMap, lazy: bool
) -> Vector:
    """Return x. The other arguments are for the derivative rule."""
    return x


@_solution.def_jvp
def _solution_jvp(
    primals: tuple[PyTree, Vector, _SolveLimits],
    tangents: tuple[PyTree, ...],
    *,
    f: ParametrisedMap,
    lazy: bool,
) -> tuple[Vector, Vector]:
    parameters, x, limits = primals
    dp = tangents[0]
    x = _solution(parameters, x, limits, f=f, lazy=lazy)  # so that this rule has a derivative too
    has_tangent = jax.tree.map(lambda leaf: leaf is not None, dp, is_leaf=lambda node: node is None)
    moving, fixed = eqx.partition(parameters, has_tangent)
    if not jax.tree.leaves(moving):
        return x, jnp.zeros_like(x)
    point = _SolvedPoint(x, moving, fixed, limits)
    tangent_at = functools.partial(_solution_tangent, f)
    if not lazy:
        return x, tangent_at(point, dp)

    def transposed_tangent(point: _SolvedPoint, cotangent: Vector) -> PyTree:
        transpose = jax.linear_transpose(functools.partial(tangent_at, point), point.moving)
        (gradient,) = transpose(cotangent)
        return gradient

    # The two are the same function. The second is the quicker, and JAX can differentiate the first.
    pullback = with_derivative_of(transposed_tangent, functools.partial(_parameter_gradient, f))
    return x, lazy_tangents(pullback, x, point, point.moving, dp, forward=tangent_at)


def _with_fixed_parameters(f: ParametrisedMap, point: _SolvedPoint) -> ParametrisedMap:
    """Return f as a function of x and of only the parameters that move."""
    return lambda x, moving: f(x, eqx.combine(moving, point.fixed))


def _solution_tangent(f: ParametrisedMap, point: _SolvedPoint, dp: PyTree) -> Vector:
    """Return dx = (I - ∂f/∂x)⁻¹ ∂f/∂p dp, in a form that JAX can transpose and differentiate."""
    # One linearisation serves for both ∂f/∂x and ∂f/∂p.
    _, df = jax.linearize(_with_fixed_parameters(f, point), point.x, point.moving)
    forcing = df(jnp.zeros_like(point.x), dp)
    zero_dp = jax.tree.map(jnp.zeros_like, point.moving)

    def identity_less_jacobian(dx: Vector) -> Vector:
        return dx - df(dx, zero_dp)

    def solve(matvec: LinearMap, b: Vector) -> Vector:
        """Return the v for which matvec(v) = b. JAX calls this for the transposed matrix too."""
        return _solve_linear(point.limits, lambda v: v - matvec(v), b, unknowns=len(b))

    return lax.custom_linear_solve(identity_less_jacobian, forcing, solve, transpose_solve=solve)


def _parameter_gradient(f: ParametrisedMap, point: _SolvedPoint, cotangent: Vector) -> PyTree:
    """Return (∂f/∂p)ᵀ λ: the transpose of `_solution_tangent`, with f transposed only once.

    One pullback of f gives both (∂f/∂x)ᵀ λ and (∂f/∂p)ᵀ λ. So the iteration runs on a vector that
    holds λ and then the result, and needs no further pullback at its end.
    """
    _, pullback = jax.vjp(_with_fixed_parameters(f, point), point.x, point.moving)
    joined, unravel = ravel_pytree((point.x, point.moving))
    n = len(point.x)

    def pull_back(v: Vector) -> Vector:
        pulled, _ = ravel_pytree(pullback(v[:n].astype(point.x.dtype)))
        return pulled

    b = jnp.pad(cotangent, (0, len(joined) - n)).astype(joined.dtype)
    _, gradient = unravel(_solve_linear(point.limits, pull_back, b, unknowns=n))
    return gradient


def _solve_linear(limits: _SolveLimits, step: LinearMap, b: Vector, *, unknowns: int) -> Vector:
    """Return the solution of v = step(v) + b, or NaN if the iteration does not converge.

    Only the first `unknowns` entries are tested and accelerated. The others follow from them. The
    solve is for b divided by its largest entry, so the tolerance is relative.
    """
    size = jnp.max(jnp.abs(b))
    unit_b = b / jnp.where(size > 0, size, 1)
    solution = anderson(
        lambda v: (step(v) + unit_b, None),
        unit_b,
        tol=limits.tol,
        max_evaluations=limits.max_evaluations,
        mask=np.arange(len(b)) < unknowns,
        linear=True,
    )
    # A loss that ignores this series has no derivative in it, converged or not.
    is_solved = (solution.change <= limits.tol) | (size == 0)
    return jnp.where(is_solved, size * solution.value, jnp.nan)
