"""The linearisation of a function, at a point or over a Gaussian.

The second is the posterior linearisation of García-Fernández, Svensson and Särkkä (2017), with
the central differences of Nørgaard, Poulsen and Ravn (2000).
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..algebra import cholesky, dot

Map = Callable[[Array], Array]

SPREAD = 3.0
"""The squared distance of the sigma points, which matches a Gaussian's fourth moment."""

ROUNDING = 8
"""The last digits in which two values of a function may differ by rounding alone."""


class Point(NamedTuple):
    """Where a function is linearised. With a root of a covariance, over that Gaussian."""

    mean: Float[Array, "*T n"]
    root: Float[Array, "*T n n"] | None = None


def point_of(mean: Float[Array, " n"], cov: Float[Array, "n n"]) -> Point:
    tiny = float(jnp.finfo(mean.dtype).tiny) ** 0.5  # for a state that is known exactly
    return Point(mean, cholesky(cov + tiny * jnp.eye(len(mean), dtype=mean.dtype)))


class Linearisation(NamedTuple):
    slope: Float[Array, "m n"]
    value: Float[Array, " m"]  # at the point's mean
    error: Float[Array, "m m"] | None  # the covariance of the linearisation error


def linearise(f: Map, point: Point, wrap: Map = lambda difference: difference) -> Linearisation:
    """`wrap` brings a difference of two values of f into its range.

    Over a Gaussian, the regression's slope is the mean Jacobian (Stein's lemma), which needs no
    inverse. Its value and error come from central differences, and so the error is never negative.
    """
    x, value = point.mean, f(point.mean)
    if point.root is None:
        return Linearisation(jax.jacfwd(f)(x), value, None)
    offsets = SPREAD**0.5 * point.root.T
    around = x[None] + jnp.concatenate([offsets, -offsets])
    rises = jax.vmap(lambda x: wrap(f(x) - value))(around)
    curves = (rises[: len(x)] + rises[len(x) :]) / (2 * SPREAD)
    slope = jax.jacfwd(f)(x)
    slope += (jax.vmap(jax.jacfwd(f))(around) - slope[None]).sum(axis=0) / (2 * SPREAD)
    return Linearisation(slope, value + curves.sum(axis=0), (SPREAD - 1) * dot(curves.T, curves))


def bends(
    f: Map, point: Float[Array, " n"], states: Float[Array, "k n"], wrap: Map = lambda x: x
) -> Float[Array, "k m"]:
    """f at each state, less its tangent through the point. A mere rounding error gives zero."""
    value, slope = jax.linearize(f, point)
    rises = jax.vmap(slope)(states - point[None])
    missed = wrap(jax.vmap(f)(states) - value[None] - rises)
    rounding = ROUNDING * jnp.finfo(point.dtype).eps * (jnp.abs(value) + jnp.abs(slope(point)))
    return jnp.where(jnp.abs(missed) <= rounding[None], 0, missed)
