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

LEAST_FRACTION = 0.1
"""A point moves at least this fraction of the way, so that damping cannot stall it."""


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
    bends = (rises[: len(x)] + rises[len(x) :]) / (2 * SPREAD)
    slope = jax.jacfwd(f)(x)
    slope += (jax.vmap(jax.jacfwd(f))(around) - slope[None]).sum(axis=0) / (2 * SPREAD)
    return Linearisation(slope, value + bends.sum(axis=0), (SPREAD - 1) * dot(bends.T, bends))


def damped(
    f: Map, old: Point, new: Point, unit: Float[Array, " m"], wrap: Map = lambda x: x
) -> Point:
    """From `old` towards `new`, as far as its linearisation holds. Errors count in `unit`.

    Only the point is held back, not the estimate, so each step can be damped on its own.
    """
    value, predicted = jax.jvp(f, (old.mean,), (new.mean - old.mean,))
    missed = jnp.max(jnp.abs(wrap(f(new.mean) - value - predicted)) / unit)
    allowed = 3 + jnp.max(jnp.abs(predicted) / unit) / 2
    fraction = jnp.maximum(jnp.nan_to_num(allowed / jnp.maximum(missed, allowed)), LEAST_FRACTION)
    return jax.tree.map(lambda a, b: a + fraction * (b - a), old, new)
