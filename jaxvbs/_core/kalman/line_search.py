"""How far each step of a path moves towards the solution of its linearised system.

A Gauss-Newton step leads from the path p to the smoothed mean m. With one step length for the whole
series, as in Särkkä and Svensson (2020), a single corner of a table would hold back every step. So
each step k gets a fraction of its own:

    x[k] = p[k] + α[k] (m[k] - p[k]).

The cost, -log p(x, y), is a sum of terms in α[k] and α[k+1]. Dynamic programming therefore finds
its least value over all choices of the fractions. As p and m are among them, the cost never rises.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..algebra import diagonal, dot, fortify, plus_diagonal, restricted_inverse, row_sums
from ..time_blocks import Spans
from ..time_loop import TimeLoop
from .system import Steps, System, pad_last

FRACTIONS = np.array([1, 1 / 4, 1 / 16, 0])
"""The choices for each α. The whole step comes first, so that it wins a tie."""

SLACK = 1e-4
"""This share of a state's posterior variance is added to its process noise, which may be singular.

The cost is then an augmented Lagrangian, with the same stationary points.
"""


class Trials(NamedTuple):
    """The states that one step may move to, with a row for each of the `FRACTIONS`.

    Attributes:
        offsets: Of the state from the smoothed mean.
        motion_bends: What the motion function gives there, less what its tangent gives.
        sensor_bends: Likewise for the measurement function.
    """

    offsets: Float[Array, "*T fractions n"]
    motion_bends: Float[Array, "*T fractions n"]
    sensor_bends: Float[Array, "*T fractions ny"]


def offsets_for(direction: Float[Array, " n"]) -> Float[Array, "fractions n"]:
    """x - m for each fraction, where the direction is m - p."""
    return (FRACTIONS - 1).astype(direction.dtype)[:, None] * direction[None]


def best_fractions(
    system: System,
    mean: Float[Array, "T n"],
    variances: Float[Array, "T n"],
    costates: Float[Array, "T n"],
    trials: Trials,
) -> Float[Array, " T"]:
    """The α of least cost, from the linearised system, its solution, and the trials of all steps.

    After the last measurement nothing has a cost, so those steps move all the way.
    """

    def costs_of(step: Steps, mean: Array, trials: Trials, counts: Array, *onward: Array) -> Array:
        of_motion = jnp.where(counts, _motion_costs(step, trials, *onward), 0)
        return _measurement_costs(step, mean, trials)[:, None] + of_motion

    following = (pad_last(x[1:], x[-1]) for x in (trials.offsets, variances))
    counts = system.steps_to_last_measurement() > 0
    costs = system.map(costs_of, mean, trials, counts, *following, costates)
    of_prior = _prior_costs(system, trials.offsets[0], variances[0])
    return _cheapest(costs.at[0].add(of_prior[:, None]), system.loop)


def _measurement_costs(step: Steps, mean: Float[Array, " n"], trials: Trials) -> Float[Array, " f"]:
    """|C δ + c|² / 2 - vᵀ R⁻¹ c, in the norm of R⁻¹.

    Here δ is the offset, c the sensor's bend, and v = y - C m. The terms that are linear in δ are
    left out here and in `_motion_costs`. As m is the minimum of the linearised cost, they add up to
    zero, and without them a tiny step is not lost in rounding.
    """
    precision = restricted_inverse(step.R, step.observed)
    bends = jnp.where(step.observed[None], trials.sensor_bends, 0)
    shifts = dot(trials.offsets, step.C.T) + bends
    pull = dot(precision, step.y - dot(step.C, mean))
    weighted = jax.vmap(lambda shift: dot(precision, shift))(shifts)
    return row_sums(shifts * weighted / 2 - bends * pull[None])


def _motion_costs(
    step: Steps,
    trials: Trials,
    next_offsets: Float[Array, "fractions n"],
    next_variances: Float[Array, " n"],
    costate: Float[Array, " n"],
) -> Float[Array, "fractions fractions"]:
    """|δ' - A δ - a|² / 2 - rᵀ a, in the norm of (G Q Gᵀ)⁻¹, for each δ and each next δ'.

    Here a is the motion's bend, and the smoothed process noise is G Q Gᵀ r.
    """
    precision = _precision(step.GQGt(step.Q), next_variances)
    moved = dot(trials.offsets, step.A.T) + trials.motion_bends
    defects = next_offsets[None] - moved[:, None]
    weighted = dot(next_offsets, precision)[None] - dot(moved, precision)[:, None]
    return row_sums(defects * weighted) / 2 - dot(trials.motion_bends, costate)[:, None]


def _prior_costs(
    system: System, offsets: Float[Array, "fractions n"], variances: Float[Array, " n"]
) -> Float[Array, " fractions"]:
    """|δ|² / 2 at the first step, in the norm of P0⁻¹. A diffuse state costs nothing."""
    has_prior = ~np.isin(np.arange(len(variances)), system.diffuse or ())
    P0 = jnp.where(np.outer(has_prior, has_prior), system.P0, 0)
    precision = _precision(P0, jnp.where(has_prior, variances, 0))
    return row_sums(offsets * dot(offsets, precision)) / 2


def _precision(cov: Float[Array, "n n"], variances: Float[Array, " n"]) -> Float[Array, "n n"]:
    cov = fortify(plus_diagonal(cov, SLACK * variances))
    return restricted_inverse(cov, diagonal(cov) > 0)


def _cheapest(costs: Float[Array, "T f f"], loop: TimeLoop) -> Float[Array, " T"]:
    """The α that minimise the sum of costs[k, α[k], α[k+1]]. A cost of NaN counts as too high.

    One recursion finds the least cost of the steps before each choice, and the same one, run
    backwards, finds that of the steps after it.
    """
    too_high = float(jnp.finfo(costs.dtype).max) ** 0.5
    costs = jnp.where(jnp.abs(costs) < too_high, costs, too_high)

    def followed_by(earlier: Float[Array, "2 i f"], later: Float[Array, "2 f f"]) -> Array:
        """The product of matrices in which a minimum takes the place of the sum."""
        terms = [earlier[:, :, j, None] + later[:, None, j] for j in range(len(FRACTIONS))]
        least = jnp.stack(terms).min(axis=0)
        return least - least.min(axis=(1, 2), keepdims=True)

    def extend(least: Float[Array, "2 1 f"], step: Float[Array, "2 f f"]) -> tuple[Array, Array]:
        following = followed_by(least, step)
        return following, following[:, 0]

    free = np.zeros((2, *costs.shape[1:]), costs.dtype)
    no_steps = (free + too_high * (1 - np.eye(len(FRACTIONS)))).astype(costs.dtype)
    spans = Spans(no_steps, free, followed_by, followed_by, lambda span: span[:, :1])
    both_ways = jnp.stack([costs, costs[::-1].mT], axis=1)
    _, least = loop.scan(extend, free[:, :1], both_ways, spans=spans)
    before = jnp.pad(least[:-1, 0], [(1, 0), (0, 0)])
    from_here_on = least[::-1, 1]
    return jnp.asarray(FRACTIONS, costs.dtype)[jnp.argmin(before + from_here_on, axis=1)]
