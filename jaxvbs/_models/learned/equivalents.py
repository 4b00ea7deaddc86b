"""The learned noise, restated for a model of integrated white noise under white errors."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from ..column import Column
from .survey import likeliest_damping
from .sweeps import Findings

SHARPEST = 24.0
"""Beyond the sampling rate, one more integration divides the power by only some 12. Past this, or
its square for a level shift, the result follows the data anyway, and float32 loses the rest."""


def variances(found: Findings) -> Float[Array, " T"]:
    """Of each measurement's whole error, an outlier's too."""
    return (found.noise.white + found.noise.coloured) * found.roughness**2


def intensities(
    found: Findings, order: int, damping: Array | None, unit: Array | int
) -> Float[Array, " T"]:
    """Those under which a model of this order and damping smooths over the same span.

    For motion of order n the smoother's bandwidth is (intensity / variance) ** (1 / 2n).
    """
    noise, error = found.noise, variances(found) / found.roughness**2
    # Two squared bandwidths, for each period. Heavy damping makes a velocity a random walk.
    walk, free = noise.level / error, jnp.sqrt(noise.velocity / error)
    glide = free / (1 + noise.damping**2 / free)
    lost = 0 if damping is None else (damping * found.period) ** 2
    relative = walk * (jnp.minimum(walk, SHARPEST ** (2 / max(order - 1, 1))) + lost) ** (order - 1)
    relative += glide * (glide + lost) * jnp.minimum(glide, SHARPEST) ** (order - 2)
    return error * relative * (found.roughness / (found.period / unit) ** (order - 0.5)) ** 2


def damping_of(found: Findings, y: Float[Array, " T"], dt: Array) -> Float[Array, ""]:
    """The likeliest, when each measurement counts by the error that was found in it.

    The update's own damping is no guide, as the level's noise does the same work.
    """
    errors = jnp.sqrt(variances(found)) / found.roughness
    # Only outliers lose weight. Among the others, the errors that were found vary for no reason.
    column = Column.of((y - found.origin[0]) / found.roughness, dt, jnp.maximum(errors / 2, 1))
    return likeliest_damping(column) / found.period
