"""How far each step of a path moves towards the solution of its linearised system.

A Gauss-Newton step leads from the path p to the smoothed mean m. With one step length for the whole
series, as in Särkkä and Svensson (2020), a single corner of a lookup table would hold back every
step. So each step k gets a fraction of its own:

    x[k] = p[k] + α[k] (m[k] - p[k]).

The cost, -log p(x, y), is a sum of terms in α[k] and α[k+1]. Dynamic programming therefore finds
its least value over all choices of the fractions. As p and m are among them, the cost never rises.

The costs are written in the offsets δ = x - m, and in each function's *remainder*: its value at x,
less that of its tangent at p. The terms that are linear in δ are left out. As m is the minimum of
the linearised cost, they add up to zero, and without them a tiny step is not lost in rounding.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..algebra import diagonal, dot, fortify, plus_diagonal, restricted_inverse, row_sums
from ..time_blocks import Spans
from ..time_loop import TimeLoop
from .system import Steps, System, pad_last

FRACTIONS = np.array([1, 1 / 4, 1 / 16, 0])
"""The choices for each α. The whole step comes first, so that it wins a tie.

Each choice costs one more evaluation of the model's functions at every step.
"""

SLACK = 1e-4
"""This share of a state's posterior variance is added to its process noise, which may be singular.

The cost is then an augmented Lagrangian, with the same stationary points. With less slack a path
must follow the noiseless dynamics more closely, which allows only shorter steps.
"""


class Trials(NamedTuple):
    """The states that one step may move to, with a row for each of the `FRACTIONS`.

    Attributes:
        offsets: The offset δ of each state from the smoothed mean.
        motion_remainders: What the motion function gives there, less what its tangent gives.
        sensor_remainders: Likewise for the measurement function.
    """

    offsets: Float[Array, "*T fractions n"]
    motion_remainders: Float[Array, "*T fractions n"]
    sensor_remainders: Float[Array, "*T fractions ny"]


def offsets_for(direction: Float[Array, " n"]) -> Float[Array, "fractions n"]:
    """Return δ = (α - 1) (m - p) for each fraction α, where the direction is m - p."""
    return (FRACTIONS - 1).astype(direction.dtype)[:, None] * direction[None]


def best_fractions(
    system: System,
    mean: Float[Array, "T n"],
    variances: Float[Array, "T n"],
    costates: Float[Array, "T n"],
    trials: Trials,
) -> Float[Array, " T"]:
    """Return the α of each step that together have the least cost.

    After the last measurement nothing has a cost, so those steps move all the way.

    Args:
        system: The system that is linearised on the path p.
        mean: Its smoothed means m.
        variances: Its smoothed variances.
        costates: The r for which each transition's smoothed noise is G Q Gᵀ r.
        trials: Those of all steps.
    """

    def step_costs(
        step: Steps,
        mean: Float[Array, " n"],
        trials: Trials,
        is_before_last: Bool[Array, ""],
        next_offsets: Float[Array, "fractions n"],
        next_variances: Float[Array, " n"],
        costate: Float[Array, " n"],
    ) -> Float[Array, "fractions fractions"]:
        motion_costs = _motion_costs(step, trials, next_offsets, next_variances, costate)
        motion_costs = jnp.where(is_before_last, motion_costs, 0)
        return _measurement_costs(step, mean, trials)[:, None] + motion_costs

    is_before_last = system.steps_to_last_measurement() > 0
    next_offsets = pad_last(trials.offsets[1:], trials.offsets[-1])
    next_variances = pad_last(variances[1:], variances[-1])
    costs = system.map(
        step_costs, mean, trials, is_before_last, next_offsets, next_variances, costates
    )
    prior_costs = _prior_costs(system, trials.offsets[0], variances[0])
    return _cheapest_fractions(costs.at[0].add(prior_costs[:, None]), system.loop)


def _measurement_costs(
    step: Steps, mean: Float[Array, " n"], trials: Trials
) -> Float[Array, " fractions"]:
    """Return (C δ + c)ᵀ R⁻¹ (C δ + c) / 2 - vᵀ R⁻¹ c, for each offset δ.

    Here c is the remainder of the measurement function, and v = y - C m.
    """
    precision = restricted_inverse(step.R, step.observed)
    remainders = jnp.where(step.observed[None], trials.sensor_remainders, 0)
    shifts = dot(trials.offsets, step.C.T) + remainders
    weighted_v = dot(precision, step.y - dot(step.C, mean))
    weighted_shifts = jax.vmap(lambda shift: dot(precision, shift))(shifts)
    return row_sums(shifts * weighted_shifts / 2 - remainders * weighted_v[None])


def _motion_costs(
    step: Steps,
    trials: Trials,
    next_offsets: Float[Array, "fractions n"],
    next_variances: Float[Array, " n"],
    costate: Float[Array, " n"],
) -> Float[Array, "fractions fractions"]:
    """Return eᵀ (G Q Gᵀ)⁻¹ e / 2 - rᵀ a, with a row for each δ, and a column for each next δ'.

    Here a is the remainder of the motion, e = δ' - A δ - a is the change in the process noise, and
    r is the costate.
    """
    precision = _slackened_inverse(step.GQGt(step.Q), next_variances)
    moved = dot(trials.offsets, step.A.T) + trials.motion_remainders
    defects = next_offsets[None] - moved[:, None]
    weighted_defects = dot(next_offsets, precision)[None] - dot(moved, precision)[:, None]
    quadratic_terms = row_sums(defects * weighted_defects) / 2
    return quadratic_terms - dot(trials.motion_remainders, costate)[:, None]


def _prior_costs(
    system: System, offsets: Float[Array, "fractions n"], variances: Float[Array, " n"]
) -> Float[Array, " fractions"]:
    """Return δᵀ P0⁻¹ δ / 2, for each offset δ of the first step. A diffuse state costs nothing."""
    has_prior = ~np.isin(np.arange(len(variances)), system.diffuse or ())
    P0 = jnp.where(np.outer(has_prior, has_prior), system.P0, 0)
    precision = _slackened_inverse(P0, jnp.where(has_prior, variances, 0))
    return row_sums(offsets * dot(offsets, precision)) / 2


def _slackened_inverse(
    cov: Float[Array, "n n"], variances: Float[Array, " n"]
) -> Float[Array, "n n"]:
    """Return the inverse of cov + SLACK diag(variances), with zeros where its diagonal is zero."""
    slackened = fortify(plus_diagonal(cov, SLACK * variances))
    return restricted_inverse(slackened, diagonal(slackened) > 0)


def _cheapest_fractions(
    costs: Float[Array, "T fractions fractions"], loop: TimeLoop
) -> Float[Array, " T"]:
    """Return the α that minimise the sum of costs[k, α[k], α[k+1]]. NaN counts as too high a cost.

    For each choice at each step, one recursion finds the least cost of the steps before it. The
    same recursion, run backwards, finds the least cost from that step on. The two run side by side
    in one scan, along an axis of length 2, and each step takes the choice with the least sum.
    """
    too_high = float(jnp.finfo(costs.dtype).max) ** 0.5  # so that sums of it do not overflow
    costs = jnp.where(jnp.abs(costs) < too_high, costs, too_high)

    def advance(
        least: Float[Array, "2 1 fractions"], step_costs: Float[Array, "2 fractions fractions"]
    ) -> tuple[Float[Array, "2 1 fractions"], Float[Array, "2 fractions"]]:
        next_least = _min_plus_product(least, step_costs)
        return next_least, next_least[:, 0]

    # A span holds the least cost from each choice at its start to each choice at its end.
    no_costs = np.zeros((2, *costs.shape[1:]), costs.dtype)
    no_steps = (no_costs + too_high * (1 - np.eye(len(FRACTIONS)))).astype(costs.dtype)
    spans = Spans(
        empty=no_steps,
        start=no_costs,
        extend=_min_plus_product,
        join=_min_plus_product,
        carry=lambda span: span[:, :1],
    )
    forwards_and_backwards = jnp.stack([costs, costs[::-1].mT], axis=1)
    _, least = loop.scan(advance, no_costs[:, :1], forwards_and_backwards, spans=spans)
    least_before = jnp.pad(least[:-1, 0], [(1, 0), (0, 0)])
    least_from_here_on = least[::-1, 1]
    fractions = jnp.asarray(FRACTIONS, costs.dtype)
    return fractions[jnp.argmin(least_before + least_from_here_on, axis=1)]


def _min_plus_product(
    earlier: Float[Array, "2 rows fractions"], later: Float[Array, "2 fractions fractions"]
) -> Float[Array, "2 rows fractions"]:
    """Return the least earlier[i, j] + later[j, k] over j, for each i and k.

    The smallest entry of the result is subtracted. That changes no choice, and keeps the sums over
    a long series small enough to tell their differences.
    """
    sums = [earlier[:, :, j, None] + later[:, None, j] for j in range(len(FRACTIONS))]
    least = jnp.stack(sums).min(axis=0)
    return least - least.min(axis=(1, 2), keepdims=True)
