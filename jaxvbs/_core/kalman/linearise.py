"""The linearisation of a function, at a point or over a Gaussian.

Either way, f(x) is replaced by

    value + slope (x - m) + e,    e ~ N(0, error).

At a point m, that is the tangent, with no error. Over a Gaussian N(m, P), it is the regression of
f(x) on x: the posterior linearisation of García-Fernández, Svensson and Särkkä (2017). Its means
are taken by the central differences of Nørgaard, Poulsen and Ravn (2000), on the sigma points
m ± h sᵢ, where the sᵢ are the columns of a root of P:

    cᵢ = (f(m + h sᵢ) + f(m - h sᵢ) - 2 f(m)) / (2 h²),
    value = f(m) + Σ cᵢ,    error = (h² - 1) Σ cᵢ cᵢᵀ.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..algebra import cholesky, dot

VectorFunction = Callable[[Array], Array]

SQUARED_SPREAD = 3.0
"""The h² of the sigma points, which makes them match a Gaussian's fourth moment."""

ROUNDING_UNITS = 8
"""Two values of a function may differ by so many times eps, relative to their size, by rounding
alone. More would hide real curvature, and fewer would take rounding for curvature."""


class Point(NamedTuple):
    """Where a function is linearised: at `mean`, or with a `root` over N(mean, root rootᵀ)."""

    mean: Float[Array, "*T n"]
    root: Float[Array, "*T n n"] | None = None


def gaussian_point(mean: Float[Array, " n"], cov: Float[Array, "n n"]) -> Point:
    """Return the point for a linearisation over N(mean, cov)."""
    # So that a state which is known exactly has a root too. The square of this does not underflow.
    least_variance = float(jnp.finfo(mean.dtype).tiny) ** 0.5
    return Point(mean, cholesky(cov + least_variance * jnp.eye(len(mean), dtype=mean.dtype)))


class Linearisation(NamedTuple):
    """The affine function that stands in for f.

    Attributes:
        slope: Its Jacobian.
        value: Its value at the point's mean.
        error: The covariance of what it misses of f, or None for a tangent.
    """

    slope: Float[Array, "m n"]
    value: Float[Array, " m"]
    error: Float[Array, "m m"] | None


def _unchanged(difference: Array) -> Array:
    return difference


def linearise(f: VectorFunction, point: Point, wrap: VectorFunction = _unchanged) -> Linearisation:
    """Return the linearisation of f. For angles, `wrap` brings a difference of values into range.

    Over a Gaussian, the regression's slope is the mean Jacobian (Stein's lemma), which needs no
    inverse of P. The error is a sum of squares, and so is never negative.
    """
    mean = point.mean
    n = len(mean)
    central_value = f(mean)
    if point.root is None:
        return Linearisation(jax.jacfwd(f)(mean), central_value, None)

    offsets = SQUARED_SPREAD**0.5 * point.root.T
    sigma_points = mean[None] + jnp.concatenate([offsets, -offsets])
    rises = jax.vmap(lambda x: wrap(f(x) - central_value))(sigma_points)
    curvatures = (rises[:n] + rises[n:]) / (2 * SQUARED_SPREAD)  # the cᵢ, as rows

    central_slope = jax.jacfwd(f)(mean)
    slope_changes = jax.vmap(jax.jacfwd(f))(sigma_points) - central_slope[None]
    return Linearisation(
        slope=central_slope + slope_changes.sum(axis=0) / (2 * SQUARED_SPREAD),
        value=central_value + curvatures.sum(axis=0),
        error=(SQUARED_SPREAD - 1) * dot(curvatures.T, curvatures),
    )


def remainders(
    f: VectorFunction,
    point: Float[Array, " n"],
    states: Float[Array, "k n"],
    wrap: VectorFunction = _unchanged,
) -> Float[Array, "k m"]:
    """Return f(x) - f(p) - f'(p) (x - p) for each state x: what the tangent at the point p misses.

    A remainder that is within the rounding of f is returned as zero.
    """
    value, tangent = jax.linearize(f, point)
    linear_rises = jax.vmap(tangent)(states - point[None])
    missed = wrap(jax.vmap(f)(states) - value[None] - linear_rises)
    # f(p) is rounded, and so is p itself, whose error reaches f through the tangent.
    size = jnp.abs(value) + jnp.abs(tangent(point))
    rounding = ROUNDING_UNITS * jnp.finfo(point.dtype).eps * size
    return jnp.where(jnp.abs(missed) <= rounding[None], 0, missed)
