"""A preconditioner for a full, drifting covariance: Fisher scoring's step in the place of EM's.

`Drifting` estimates the covariance Σ at each time by an average over a window, with a prior that
has the share ε of the weight. A *sweep* smooths the series and updates Σ, which is a step of EM.
Here a *step* is that change in Σ, and a step of the series is called a *time step*.

Given y, the noise has the covariance Σ - Σ N Σ. So each eigenvalue f of Σ N is the fraction of the
noise that y reveals in one direction. There a sweep covers only about f + ε of the way to the fixed
point. That holds for an error in Σ that is smooth in time; the window damps the others. So the
smooth, or *slow*, part of a step is multiplied by (1 + ε) / (f + ε). For all directions at once,

    gain = (ε I_complete + I_observed)⁻¹ (1 + ε) I_complete.

The two matrices are one time step's Fisher information on the p log-LDLᵀ `coordinates` of Σ: first
if the noise were seen directly, and then given only y. With Σ_a the slope of Σ in the coordinate a,

    I_complete[a, b] = tr(Σ⁻¹ Σ_a Σ⁻¹ Σ_b) / 2
    I_observed[a, b] ≈ τ tr(N Σ_a N Σ_b) / 2,    τ = tr(Σ N) / tr((Σ N)²).

N holds only one time step's own term. The smoothed noise stays correlated for about τ = 1 / f time
steps, and the factor τ stands for the terms between them. One gain, at the means of N and of the
coordinates over time, serves the whole series. A step of zero stays zero, so the fixed point does
not move.
"""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..algebra import diagonal, dot, inverse_once, times
from ..time_loop import TimeLoop
from . import coordinates
from .window import window

DAMPING = 0.01
"""This is added to ε, which keeps the gain to about 100 at most.

The information is only the expected one, so a larger gain can overshoot.
"""

STRIDE = 16
"""The slow part of a step is found on sums over so many time steps, and is constant within each.

A longer stride makes the window cheaper, and resolves time more coarsely.
"""


def scoring_correction(
    loop: TimeLoop,
    *,
    encoded: Float[Array, "p T"],
    step: Float[Array, "p T"],
    N: Float[Array, "T d d"],
    seen: Float[Array, " T"],
    nominal: Float[Array, "d d"],
    discount: Float[Array, ""],
    prior_weight: Float[Array, ""],
) -> Float[Array, "p T"]:
    """Return what to add to a sweep's step to make it that of Fisher scoring.

    Args:
        loop: How to loop over time.
        encoded: The coordinates of the covariance before the sweep.
        step: The change that the sweep made to those coordinates.
        N: The smoother's N at each time step.
        seen: 1 at the time steps whose noise y says anything about, and 0 at the others.
        nominal: Σ₀, whose standard deviations are the units of the coordinates.
        discount: The factor by which the window's weights fall with each time step.
        prior_weight: ε, the prior's share of a full window.
    """
    d = len(nominal)
    weights = seen / jnp.maximum(seen.sum(), 1)
    mean_N = times(weights, N.reshape(-1, d * d)).reshape(d, d)
    v, w = coordinates.slopes(times(encoded, weights), nominal)
    gain, revealed = _gain(v, w, mean_N, prior_weight)

    # Each coordinate's effect on the overall size, which is in proportion to tr(Σ₀⁻¹ Σ).
    size_slopes = (dot(v, inverse_once(nominal)) * w).sum(axis=1)
    # The slow part is what survives a window that is 1 / √ε times as long as the model's.
    slow_step, mean_step = _local_and_overall_means(
        loop, step, seen, discount ** jnp.sqrt(prior_weight)
    )
    # `Drifting` has already taken EM's step in the overall size 1 / f times, with f = tr(Σ N) / d.
    # So 1 - f of that part is not EM's: it stays in the step, and the gain acts on the rest.
    # A change of size moves the first d coordinates, the log pivots, alike, and no other.
    already_added = (1 - revealed / d) * (size_slopes * mean_step).sum() / size_slopes[:d].sum()
    slow_em_step = slow_step - jnp.where(np.arange(len(step)) < d, already_added, 0)[:, None]

    correction = times(gain, slow_em_step) - slow_em_step
    return correction.repeat(STRIDE, axis=1)[:, : len(seen)]


def _gain(
    v: Float[Array, "p d"],
    w: Float[Array, "p d"],
    N: Float[Array, "d d"],
    prior_weight: Float[Array, ""],
) -> tuple[Float[Array, "p p"], Float[Array, ""]]:
    """Return the matrix that takes EM's step to that of Fisher scoring, and tr(Σ N).

    The covariance Σ is given by its slopes, which are v wᵀ + w vᵀ in each coordinate.
    """
    d = len(N)
    # Σ is linear in its pivots, so it is the sum of its slopes in their logs.
    cov = 2 * dot(v[:d].T, w[:d])
    v_and_w = jnp.vstack([v, w])

    def information(P: Float[Array, "d d"]) -> Float[Array, "p p"]:
        """Return tr(P Σ_a P Σ_b) / 2 for all pairs of coordinates a and b."""
        upper, lower = jnp.vsplit(dot(v_and_w, P, v_and_w.T), 2)
        vPv, vPw = jnp.hsplit(upper, 2)
        wPv, wPw = jnp.hsplit(lower, 2)
        return vPv * wPw + vPw * wPv

    F = dot(cov, N)  # its eigenvalues are the fractions f
    revealed = diagonal(F).sum()
    duration = revealed / jnp.maximum((F * F.T).sum(), jnp.finfo(F.dtype).tiny)  # τ
    complete = information(inverse_once(cov))
    epsilon = prior_weight + DAMPING
    observed_and_prior = epsilon * complete + duration * information(N)
    gain = dot(inverse_once(observed_and_prior), (1 + epsilon) * complete)
    return gain, revealed


def _local_and_overall_means(
    loop: TimeLoop, step: Float[Array, "p T"], seen: Float[Array, " T"], discount: Float[Array, ""]
) -> tuple[Float[Array, "p strides"], Float[Array, " p"]]:
    """Return the mean of `step` over a window about each stride, and over the whole series.

    Only the time steps that are `seen` count, and only they are discounted.
    """
    # The last row counts the time steps, so that one window gives the sums and their divisor.
    terms = jnp.vstack([step * seen[None], seen[None]])
    padded = jnp.pad(terms, [(0, 0), (0, STRIDE - len(seen) % STRIDE)])
    # This is a product with ones, as XLA's library is slow on many short sums.
    flat_sums = times(padded.reshape(-1, STRIDE), jnp.ones(STRIDE, step.dtype))
    stride_sums = flat_sums.reshape(len(padded), -1).T
    local, total = window(loop, discount ** stride_sums[:, -1:], stride_sums)
    local_means = local[:, :-1] / jnp.where(local[:, -1:] > 0, local[:, -1:], 1)
    return local_means.T, total[:-1] / jnp.maximum(total[-1], 1)
