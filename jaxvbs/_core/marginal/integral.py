"""The integral of a density exp f(z) over a few coordinates z.

It is Laplace's method, with a quadrature along each axis in the place of the Gaussian, as in
Rue, Martino and Chopin (2009). A Gaussian would not do, as a variance that may be zero has a long,
flat tail in its log. Let ẑ be the peak of f, and L Lᵀ = (-∇²f)⁻¹ the covariance there. With the
columns aᵢ of the triangular L as the axes,

    log ∫ exp f(z) dz ≈ f(ẑ) + Σᵢ log (Lᵢᵢ ∫ exp(f(ẑ + s aᵢ) - f(ẑ)) ds).

Each integral along an axis is found by the trapezoidal rule in t, where s = 2 sinh t. The peak is
found by Newton's method.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import logsumexp
from jaxtyping import Array, ArrayLike, Float

from ..algebra import cholesky, diagonal, dot, inverse, with_time_axis
from ..tracing import loops

Vector = Float[Array, " p"]
Square = Float[Array, "p p"]

Arguments = TypeVar("Arguments")
"""The pytree of all that f depends on beside z. The results can be differentiated in it."""

LogDensities = Callable[[Float[Array, "points p"]], Float[Array, " points"]]
"""f at many points at once."""

NODES_PER_SIDE = 5
"""Of the quadrature along an axis, on each side of the peak. Each costs one evaluation of f."""

NODE_SPACING = 0.5
"""In t. The nodes on each side then lie from 1 to 12 standard deviations from the peak."""

FARTHEST_MOVE = 25.0
"""A node that would move a coordinate further is left out. A log size has no prior mass there."""

DIFFERENCE_STEP_64 = 0.01
"""The step of the central differences in float64, in standard deviations. A shorter one has less
truncation error, and magnifies the rounding in f more."""

DIFFERENCE_STEP_32 = 0.5
"""The same in float32, where f has far more rounding."""

NEAR_PEAK = 0.02
"""Where the squared Newton decrement is below this, the peak is within a seventh of a standard
deviation. The whole Newton step is then taken, and a search that ends there has succeeded."""

TOLERANCE_POWER = 0.3
"""The search stops once the squared Newton decrement is below eps to this power: 2e-5 in float64
and 0.008 in float32. That must be below `NEAR_PEAK`, and yet above what rounding leaves of it."""

LONGEST_STEP = 3.0
"""Neither a Newton step nor one of the search's axes is longer than this in any coordinate."""

MAX_NEWTON_STEPS = 60
"""At `LONGEST_STEP` each, so many steps of a log size cross a factor of 1e78."""

STEP_MULTIPLES = (1, 0.02, 0.1, 0.4, 3)
"""The line search tries these multiples of the Newton step. The whole step must come first."""

CURVATURE_LIMITS = (1e-3, 1e6)
"""On the size of a curvature, in units of the search's last axes. So in one step no axis grows by
more than some 30 times where f is flat, nor shrinks by more than 1,000."""


def log_integral(
    f: Callable[[Vector, Arguments], Float[Array, ""]], arguments: Arguments, start: Vector
) -> Float[Array, ""]:
    """Return log ∫ exp f(z, arguments) dz, or NaN if no peak is found from z = `start`."""
    peak, cov = peak_of(f, arguments, start)
    axes = cholesky(cov).T  # in its rows

    node_numbers = np.r_[-NODES_PER_SIDE:0, 1 : NODES_PER_SIDE + 1]
    t = NODE_SPACING * node_numbers.astype(peak.dtype)
    moves = 2 * np.sinh(t)[None, :, None] * axes[:, None]  # of shape (axes, nodes, p)
    is_in_reach = jnp.abs(moves).max(axis=-1) < FARTHEST_MOVE
    moves = jnp.where(is_in_reach[..., None], moves, 0).reshape(-1, len(peak))

    # The first point is the peak itself.
    points = peak[None] + jnp.pad(moves, [(1, 0), (0, 0)])
    values = jax.vmap(f, (0, None))(points, arguments)
    relative = jnp.where(is_in_reach, values[1:].reshape(is_in_reach.shape) - values[0], -jnp.inf)

    # ds = 2 cosh(t) dt. The padding is the term of the peak, where t = 0.
    log_terms = jnp.pad(relative + np.log(np.cosh(t))[None], [(0, 0), (1, 0)])
    return values[0] + jnp.sum(
        logsumexp(log_terms, axis=1) + jnp.log(2 * NODE_SPACING * diagonal(axes))
    )


def peak_of(
    f: Callable[[Vector, Arguments], Float[Array, ""]], arguments: Arguments, start: Vector
) -> tuple[Vector, Square]:
    """Return the z at which f(z, arguments) is greatest, and the covariance (-∇²f)⁻¹ there.

    Both are NaN if no peak is found from z = `start`. The search itself is not differentiated. Two
    Newton steps follow it: the first gives the peak its derivative in the arguments, and the second
    gives the curvature its own.
    """
    f_at_points = jax.vmap(f, (0, None))

    def log_densities(points: Array) -> Array:
        return f_at_points(points, arguments)

    def log_densities_for_search(points: Array) -> Array:
        return f_at_points(points, lax.stop_gradient(arguments))

    rough_peak, axes = _search_for_peak(log_densities_for_search, start)

    def newton_step(z: Vector, _: None) -> tuple[Vector, Square]:
        gradient, hessian = _gradient_and_hessian(log_densities, z, axes)
        cov_along_axes = inverse(-hessian)
        return z + dot(axes.T, cov_along_axes, gradient), dot(axes.T, cov_along_axes, axes)

    peak, covs = loops.scan(newton_step, rough_peak, length=2)
    return peak, covs[1]


def likeliest_coordinates(
    covariances_and_log_prior: Callable[[Vector], tuple[list[Array], ArrayLike]],
    targets: list[Array],
    zeros: Vector,
) -> Vector:
    """Return a start for the search: the coordinates at which each variance is near its target.

    From nominal sizes that are far off, Newton's method may end where one noise explains all of y.

    Each target's log variances are taken as measurements with a variance of 1. With their slopes J
    in z, and the prior's curvature Λ, the result is one Gauss-Newton step from z = 0:

        z = (Jᵀ J + Λ)⁻¹ Jᵀ (the targets' log variances - those at z = 0).

    Args:
        covariances_and_log_prior: For some coordinates, it returns the covariances that they state,
            and their log prior density.
        targets: What those covariances should be. They may have a time axis, over which their log
            variances are averaged.
        zeros: The coordinates z = 0. They are the result if the step is not finite.
    """

    def log_variances_at(z: Vector) -> Float[Array, " entries"]:
        covariances, _ = covariances_and_log_prior(z)
        return _mean_log_variances(covariances)

    def log_prior_at(z: Vector) -> Float[Array, ""]:
        _, log_prior = covariances_and_log_prior(z)
        return jnp.add(log_prior, 0 * z[0])  # an array, even if the log prior is a plain number

    misfit = jnp.nan_to_num(_mean_log_variances(targets) - log_variances_at(zeros), posinf=0)
    J = jax.jacfwd(log_variances_at)(zeros)
    prior_curvature = -jax.jacfwd(jax.jacfwd(log_prior_at))(zeros)
    start = dot(inverse(dot(J.T, J) + prior_curvature), J.T, misfit)
    return lax.stop_gradient(jnp.where(jnp.isfinite(start).all(), start, zeros))


def _mean_log_variances(covariances: list[Array]) -> Float[Array, " entries"]:
    """Return each entry's log variance, averaged over time. A variance of zero counts as 1."""
    means = []
    for cov in covariances:
        variances = diagonal(with_time_axis(cov))
        means.append(jnp.log(jnp.where(variances > 0, variances, 1)).mean(axis=0))
    return jnp.concatenate(means)


def _gradient_and_hessian(
    log_densities: LogDensities, z: Vector, axes: Square
) -> tuple[Vector, Square]:
    """Return the derivatives of s ↦ f(z + axesᵀ s) at s = 0, by central differences.

    They cost no more than exact ones, and a filter's gradient then compiles five times sooner.
    The second difference along eᵢ + eⱼ is Hᵢᵢ + 2 Hᵢⱼ + Hⱼⱼ, which gives the entries Hᵢⱼ.
    """
    p = len(z)
    h = DIFFERENCE_STEP_64 if z.dtype == jnp.float64 else DIFFERENCE_STEP_32
    i, j = np.tril_indices(p, -1)
    identity = np.eye(p, dtype=z.dtype)
    moves = h * np.vstack([identity, identity[i] + identity[j]])
    no_move = 0 * identity[:1]
    stencil = np.vstack([no_move, moves, -moves])

    values = log_densities(z[None] + dot(jnp.asarray(stencil), axes))
    forward, backward = (values[1:] - values[0]).reshape(2, -1)
    curvatures = (forward + backward) / h**2
    zeros = jnp.zeros((p, p), z.dtype)
    below_diagonal = zeros.at[i, j].set((curvatures[p:] - curvatures[i] - curvatures[j]) / 2)
    gradient = (forward - backward)[:p] / (2 * h)
    return gradient, below_diagonal + below_diagonal.T + jnp.diag(curvatures[:p])


class _ModeSearch(NamedTuple):
    z: Vector
    axes: Square  # the principal ones, in its rows. Each is one standard deviation long.
    decrement: Float[Array, ""]  # the last Newton step's squared length, in standard deviations
    steps: Array


def _search_for_peak(log_densities: LogDensities, start: Vector) -> tuple[Vector, Square]:
    """Return the peak, which is NaN if none is found, and the principal axes there.

    This is Newton's method with a line search. Each step takes its differences along the axes that
    the last one found, so that they suit the width of the peak in every direction.
    """
    dtype = start.dtype
    tol = float(jnp.finfo(dtype).eps) ** TOLERANCE_POWER
    multiples = np.array(STEP_MULTIPLES, dtype)

    def is_unfinished(search: _ModeSearch) -> Array:
        return (search.decrement > tol) & (search.steps < MAX_NEWTON_STEPS)

    def improve(search: _ModeSearch) -> _ModeSearch:
        gradient, hessian = _gradient_and_hessian(log_densities, search.z, search.axes)
        # With the absolute values of the curvatures, the step goes uphill where f is not concave.
        curvatures, directions = jnp.linalg.eigh(hessian)
        whitener = (
            directions.T * lax.rsqrt(jnp.clip(jnp.abs(curvatures), *CURVATURE_LIMITS))[:, None]
        )
        axes = dot(whitener, search.axes)
        whitened_gradient = dot(whitener, gradient)

        step = dot(axes.T, whitened_gradient)
        decrement = jnp.sum(whitened_gradient**2)
        step /= jnp.maximum(jnp.abs(step).max() / LONGEST_STEP, 1)
        values = log_densities(search.z[None] + multiples[:, None] * step[None])
        # Near the peak, rounding would hide that the whole step is best.
        is_near_peak = decrement < NEAR_PEAK
        best = jnp.where(is_near_peak, 0, jnp.argmax(jnp.nan_to_num(values, nan=-jnp.inf)))

        axes /= jnp.maximum(jnp.abs(axes).max(axis=1, keepdims=True) / LONGEST_STEP, 1)
        z = search.z + jnp.asarray(multiples)[best] * step
        return _ModeSearch(z, axes, decrement, search.steps + 1)

    first = _ModeSearch(
        z=start,
        axes=jnp.eye(len(start), dtype=dtype),
        decrement=jnp.full((), jnp.inf, dtype),
        steps=jnp.int32(0),
    )
    last = loops.while_loop(is_unfinished, improve, first)
    return jnp.where(last.decrement < NEAR_PEAK, last.z, jnp.nan), last.axes
