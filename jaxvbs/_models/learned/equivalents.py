"""The learned noise, restated for a model of integrated white noise under white errors.

The ready models take their nominal values and their bounds from this. White noise of the intensity
q that is integrated n times has the spectrum q / ω²ⁿ. Under errors of the variance R, a smoother
keeps the frequencies up to that at which the two are equal, its bandwidth

    ω = (q / R) ** (1 / 2n).

So a model of another order smooths over the same span if it is given the q that has the same ω.
"""

import jax.numpy as jnp
from jaxtyping import Array, Float

from ..column import Column
from .survey import likeliest_damping
from .sweeps import Findings

SHARPEST = 24.0
"""A limit on the factor ω² that each further integration puts on q, with time in periods.

For the level's noise, which makes level shifts, all those factors together are at most its square.
Beyond the sampling rate, one more integration divides the power by only some 12. Past this limit
the result follows the data anyway, and float32 loses the rest.
"""

OUTLYING_ERROR = 2
"""In roughnesses. Only a measurement whose error is larger loses weight in `damping_of`.

Among the others, the errors that were found vary for no reason.
"""


def variances(findings: Findings) -> Float[Array, " T"]:
    """Return the variance of each measurement's whole error, an outlier's too, in y's unit."""
    return (findings.noise.white + findings.noise.coloured) * findings.roughness**2


def intensities(
    findings: Findings,
    order: int,
    damping: Float[Array, ""] | None,
    unit: Float[Array, ""] | int,
) -> Float[Array, " T"]:
    """Return the intensities under which a model smooths over the same span as the findings do.

    The level's noise and the velocity's noise each have a bandwidth, and each adds a term to q.

    Args:
        findings: Those of one column.
        order: n, the model's count of states for the column.
        damping: The rate at which its velocity decays, in the unit of the times, if it has one.
        unit: The time in which its intensity is counted.
    """
    noise = findings.noise
    R = variances(findings) / findings.roughness**2

    # These are squared bandwidths, for each period. Heavy damping makes a velocity a random walk.
    level_band = noise.level / R
    undamped_band = jnp.sqrt(noise.velocity / R)
    velocity_band = undamped_band / (1 + noise.damping**2 / undamped_band)

    # A model with the damping λ needs q / R = ω² (ω² + λ²), where an undamped one needs ω⁴.
    squared_damping = 0 if damping is None else (damping * findings.period) ** 2
    level_limit = SHARPEST ** (2 / max(order - 1, 1))
    limited_level_band = jnp.minimum(level_band, level_limit)
    for_level = level_band * (limited_level_band + squared_damping) ** (order - 1)
    at_second_order = velocity_band * (velocity_band + squared_damping)
    for_velocity = at_second_order * jnp.minimum(velocity_band, SHARPEST) ** (order - 2)
    unitless = R * (for_level + for_velocity)

    # The unit of an intensity is length² / time ** (2n - 1).
    return unitless * (findings.roughness / (findings.period / unit) ** (order - 0.5)) ** 2


def damping_of(
    findings: Findings, y: Float[Array, " T"], dt: Float[Array, "*K"]
) -> Float[Array, ""]:
    """Return the likeliest damping of a column's velocity, in the unit of the times.

    An outlier counts by the error that was found in it. The learned update's own damping is no
    guide, as the level's noise does the same work.
    """
    errors = jnp.sqrt(variances(findings)) / findings.roughness
    unitless_y = (y - findings.origin[0]) / findings.roughness
    accuracy = jnp.maximum(errors / OUTLYING_ERROR, 1)
    return likeliest_damping(Column.of(unitless_y, dt, accuracy)) / findings.period
