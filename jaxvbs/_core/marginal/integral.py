"""The integral of a density over a few coordinates.

It is Laplace's method, with a quadrature along each axis in the place of the Gaussian, as in
Rue, Martino and Chopin (2009). A variance that may be zero has a long, flat tail in its log.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import logsumexp
from jaxtyping import Array, Float

from ..algebra import cholesky, diagonal, dot, inverse, with_time_axis
from ..tracing import loops

Vector = Float[Array, " p"]
Square = Float[Array, "p p"]
Density = Callable[[Vector, Any], Float[Array, ""]]

STRIDE, NODES = 0.5, 5
"""The nodes on each side lie at 2 sinh(k stride) deviations, so from 1 to 12."""

FARTHEST = 25.0
"""No node moves a coordinate further. A log size has no prior mass there."""

CLOSE = 0.02
"""A Newton step that promises less is a seventh of a deviation long."""

REACH, MAX_STEPS = 3.0, 60
"""Of Newton's method: the longest step in a coordinate, and their count. They cross 1e78."""


def peak_of(f: Density, parameters: Any, start: Vector) -> tuple[Vector, Square]:
    """Where f(z, parameters) is greatest, and the covariance there. NaN if no peak was found."""
    heights = jax.vmap(f, (0, None))
    z, axes = _peak(lambda points: heights(points, lax.stop_gradient(parameters)), start)

    def refine(z: Vector, _: None) -> tuple[Vector, Square]:
        slope, curvature = _derivatives(lambda points: heights(points, parameters), z, axes)
        cov = inverse(-curvature)
        return z + dot(axes.T, cov, slope), dot(axes.T, cov, axes)

    # One Newton step gives the peak its derivative, and the next gives the curvature its own.
    z, covs = loops.scan(refine, z, length=2)
    return z, covs[1]


def log_integral(f: Density, parameters: Any, start: Vector) -> Float[Array, ""]:
    """Of exp f(z, parameters) over z. It is NaN if no peak was found."""
    heights, (z, cov) = jax.vmap(f, (0, None)), peak_of(f, parameters, start)
    axes, places = cholesky(cov).T, STRIDE * np.r_[-NODES:0, 1 : NODES + 1].astype(z.dtype)
    moves = 2 * np.sinh(places)[None, :, None] * axes[:, None]
    near = jnp.abs(moves).max(axis=-1) < FARTHEST
    moves = jnp.where(near[..., None], moves, 0).reshape(-1, len(z))
    found = heights(z[None] + jnp.pad(moves, [(1, 0), (0, 0)]), parameters)
    falls = jnp.where(near, found[1:].reshape(near.shape) - found[0], -jnp.inf)
    logs = jnp.pad(falls + np.log(np.cosh(places))[None], [(0, 0), (1, 0)])
    return found[0] + jnp.sum(logsumexp(logs, axis=1) + jnp.log(2 * STRIDE * diagonal(axes)))


def _derivatives(
    heights: Callable[[Array], Array], z: Vector, axes: Square
) -> tuple[Vector, Square]:
    """Along the rows of `axes`, by central differences.

    They cost no more than exact ones, and a filter's gradient then compiles five times sooner.
    """
    p, (i, j) = len(z), np.tril_indices(len(z), -1)
    h, units = 0.01 if z.dtype == jnp.float64 else 0.5, np.eye(p, dtype=z.dtype)
    moves = h * np.vstack([units, units[i] + units[j]])
    found = heights(z[None] + dot(jnp.asarray(np.vstack([0 * units[:1], moves, -moves])), axes))
    up, down = (found[1:] - found[0]).reshape(2, -1)
    bends = (up + down) / h**2
    below = jnp.zeros((p, p), z.dtype).at[i, j].set((bends[p:] - bends[i] - bends[j]) / 2)
    return (up - down)[:p] / (2 * h), below + below.T + jnp.diag(bends[:p])


def likeliest_coordinates(
    stated: Callable[[Vector], tuple[list[Array], Array]], covariances: list[Array], zeros: Vector
) -> Vector:
    """A start for the search: the coordinates that give each variance about the size that it has.

    `stated(z)` gives the covariances at these coordinates, and their log prior. From nominal sizes
    that are far off, Newton's method may end where one noise explains all.
    """

    def log_variances(covariances: list[Array]) -> Float[Array, " entries"]:
        variances = (diagonal(with_time_axis(cov)) for cov in covariances)
        return jnp.concatenate([jnp.log(jnp.where(v > 0, v, 1)).mean(axis=0) for v in variances])

    def at(z: Vector) -> Float[Array, " entries"]:
        return log_variances(stated(z)[0])

    gap = jnp.nan_to_num(log_variances(covariances) - at(zeros), posinf=0)
    # Each log variance is taken as measured with a variance of 1.
    slopes = jax.jacfwd(at)(zeros)
    curvature = -jax.jacfwd(jax.jacfwd(lambda z: stated(z)[1] + 0 * z[0]))(zeros)
    start = dot(inverse(dot(slopes.T, slopes) + curvature), slopes.T, gap)
    return lax.stop_gradient(jnp.where(jnp.isfinite(start).all(), start, zeros))


class _ModeSearch(NamedTuple):
    z: Vector
    axes: Square  # the principal ones, each a standard deviation long
    gain: Float[Array, ""]  # that the last step promised
    steps: Array


def _peak(heights: Callable[[Array], Array], z: Vector) -> tuple[Vector, Square]:
    tol = float(jnp.finfo(z.dtype).eps) ** 0.3
    lengths, identity = np.array([1, 0.02, 0.1, 0.4, 3], z.dtype), jnp.eye(len(z), dtype=z.dtype)

    def improve(search: _ModeSearch) -> _ModeSearch:
        slope, curvature = _derivatives(heights, search.z, search.axes)
        values, vectors = jnp.linalg.eigh(curvature)
        whitened = vectors.T * lax.rsqrt(jnp.clip(jnp.abs(values), 1e-3, 1e6))[:, None]
        axes, slope = dot(whitened, search.axes), dot(whitened, slope)
        step, gain = dot(axes.T, slope), jnp.sum(slope**2)
        step /= jnp.maximum(jnp.abs(step).max() / REACH, 1)
        found = heights(search.z[None] + lengths[:, None] * step[None])
        # Near the peak, rounding would hide that the whole step is best.
        best = jnp.where(gain < CLOSE, 0, jnp.argmax(jnp.nan_to_num(found, nan=-jnp.inf)))
        axes /= jnp.maximum(jnp.abs(axes).max(axis=1, keepdims=True) / REACH, 1)
        return _ModeSearch(
            search.z + jnp.asarray(lengths)[best] * step, axes, gain, search.steps + 1
        )

    start = _ModeSearch(z, identity, jnp.full((), jnp.inf, z.dtype), jnp.int32(0))
    search = loops.while_loop(lambda s: (s.gain > tol) & (s.steps < MAX_STEPS), improve, start)
    return jnp.where(search.gain < CLOSE, search.z, jnp.nan), search.axes
